//! Sums that are exact, since their terms are first rounded to one grid.

use super::{grid, team, vectorised};

const LANES: usize = 32;
/// How many neighbouring columns one job sums.
const WIDTH: usize = 256;

/// The terms to sum: `values` of the shape `[outer, kept, inner]`, each times its factor if there
/// are `factors`.
#[derive(Clone, Copy)]
pub struct Terms<'a> {
    pub values: &'a [f32],
    pub factors: Option<&'a [f32]>,
    pub shape: [usize; 3],
}

impl Terms<'_> {
    /// Calls `visit` with `length` terms from `start` on. Products come in pieces of at most
    /// `WIDTH`.
    #[inline(always)]
    fn visit(&self, start: usize, length: usize, mut visit: impl FnMut(&[f32])) {
        let values = &self.values[start..][..length];
        let Some(factors) = self.factors else {
            return visit(values);
        };
        let mut products = [0.0; WIDTH];
        for (a, b) in values.chunks(WIDTH).zip(factors[start..].chunks(WIDTH)) {
            for ((product, a), b) in products.iter_mut().zip(a).zip(b) {
                *product = a * b;
            }
            visit(&products[..a.len()]);
        }
    }

    /// Returns the shifter for terms whose largest exponent is given. If one is not finite it is 0,
    /// so that nothing is rounded and the sum is IEEE's infinity or NaN.
    #[inline(always)]
    fn shifter(&self, exponent: u32) -> f64 {
        let bits = 53 - grid::bits_to_count(self.shape[0] * self.shape[2]).max(3);
        match exponent {
            grid::EXPONENT => 0.0,
            _ => grid::shifter(exponent, bits),
        }
    }
}

vectorised! {
    /// Returns the sum for one kept index.
    fn along_rows(terms: Terms, index: usize) -> f32 {
        let [outer, kept, inner] = terms.shape;
        let (mut exponent, mut sums) = (0, [0.0; LANES]);
        for row in 0..outer {
            terms.visit((row * kept + index) * inner, inner, |piece| {
                exponent = grid::largest_exponent(piece).max(exponent)
            });
        }
        let shifter = terms.shifter(exponent);
        for row in 0..outer {
            terms.visit((row * kept + index) * inner, inner, |piece| {
                let (whole, rest) = piece.as_chunks::<LANES>();
                let mut own = [0.0; LANES];
                for values in whole {
                    for lane in 0..LANES {
                        own[lane] += grid::round(values[lane], shifter);
                    }
                }
                for lane in 0..LANES {
                    sums[lane] += own[lane];
                }
                for (sum, &value) in sums.iter_mut().zip(rest) {
                    *sum += grid::round(value, shifter);
                }
            });
        }
        sums.iter().sum::<f64>() as f32
    }
}

vectorised! {
    /// Fills `out` with the sums for the kept indices from `first` on. `inner` must be 1.
    fn down_columns(terms: Terms, first: usize, out: &mut [f32]) {
        let [outer, kept, _] = terms.shape;
        let (mut exponents, mut sums) = ([0; WIDTH], [0.0; WIDTH]);
        for row in 0..outer {
            terms.visit(row * kept + first, out.len(), |piece| grid::widen(&mut exponents, piece));
        }
        let shifters = exponents.map(|exponent| terms.shifter(exponent));
        for row in 0..outer {
            terms.visit(row * kept + first, out.len(), |piece| {
                for ((sum, &value), &shifter) in sums.iter_mut().zip(piece).zip(&shifters) {
                    *sum += grid::round(value, shifter);
                }
            });
        }
        for (out, sum) in out.iter_mut().zip(sums) {
            *out = sum as f32;
        }
    }
}

/// Fills `out` with one sum for each kept index. No size may be zero.
pub fn sum(terms: Terms, out: &mut [f32], threads: usize) {
    let [outer, kept, inner] = terms.shape;
    let is_columns = inner == 1 && kept > 1;
    let width = match is_columns {
        true => WIDTH,
        false => super::PIECE.div_ceil(outer * inner),
    };
    let jobs = out.chunks_mut(width).enumerate().collect();
    let cycles = terms.values.len();
    team::for_each(threads, cycles, jobs, |(): &mut (), (job, out)| {
        if is_columns {
            return down_columns(terms, job * width, out);
        }
        for (index, out) in out.iter_mut().enumerate() {
            *out = along_rows(terms, job * width + index);
        }
    });
}
