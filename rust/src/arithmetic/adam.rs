//! Adam's update in one pass over memory.

use super::{team, vectorised, PIECE};

/// The scalars of one update. `Rates` in `polstore/arithmetic/reference.py` says what each is.
pub type Rates = [f32; 7];

pub struct State<'a> {
    pub weights: &'a mut [f32],
    pub gradients: &'a [f32],
    pub means: &'a mut [f32],
    pub squares: &'a mut [f32],
}

vectorised! {
    fn run(weights: &mut [f32], gradients: &[f32], means: &mut [f32], squares: &mut [f32], rates: Rates) {
        let [kept, to_mean, of_square, to_square, correction, epsilon, size] = rates;
        let moments = means.iter_mut().zip(squares);
        for ((weight, &gradient), (mean, square)) in weights.iter_mut().zip(gradients).zip(moments) {
            *mean += (gradient - *mean) * to_mean;
            *square = *square * of_square + gradient * gradient * to_square;
            *weight = *weight * kept - *mean / (square.sqrt() * correction + epsilon) * size;
        }
    }
}

/// Takes one step of Adam, changing the weights and both moments in place.
pub fn update(state: State, rates: Rates, threads: usize) {
    let cycles = 2 * state.weights.len();
    let moments = state
        .means
        .chunks_mut(PIECE)
        .zip(state.squares.chunks_mut(PIECE));
    let pairs = state
        .weights
        .chunks_mut(PIECE)
        .zip(state.gradients.chunks(PIECE));
    team::for_each(
        threads,
        cycles,
        pairs.zip(moments).collect(),
        |(): &mut (), job| {
            let ((weights, gradients), (means, squares)) = job;
            run(weights, gradients, means, squares, rates)
        },
    );
}
