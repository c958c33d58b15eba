//! Convolutions and their gradients, read straight from rounded planes with no unfolding.
//!
//! Each kernel returns whether all values were finite. If not, the caller must discard its result.

use super::planes::Planes;
use super::tile::{self, COLUMNS, ROWS};
use super::{grid, team, vectorised};
use std::sync::atomic::{AtomicBool, Ordering};

/// The shape of a convolution. `inputs` and `outputs` count the channels of one group.
pub struct Convolution {
    pub groups: usize,
    pub inputs: usize,
    pub outputs: usize,
    pub planes: Planes,
}

/// A thread's buffers. Padding lies at the same places in every job, so it is zeroed only once.
#[derive(Default)]
struct Scratch {
    rounded: Vec<f64>,
    gradients: Vec<f64>,
    results: Vec<f32>,
}

vectorised! {
    /// Fills `results` with a row of `width` sums of products for each row of `left`. Returns the
    /// distance between the starts of those rows.
    fn multiply(left: &[f64], right: &[f64], offsets: &[usize], width: usize, results: &mut Vec<f32>) -> usize {
        let (terms, pitch) = (offsets.len(), width.next_multiple_of(COLUMNS));
        let (height, mut sums) = (left.len() / terms, [[0.0; COLUMNS]; ROWS]);
        results.resize(height * pitch, 0.0);
        for (band, results) in results.chunks_mut(ROWS * pitch).enumerate() {
            let rows = tile::rows(band * ROWS, height, |i| &left[i * terms..]);
            for column in (0..width).step_by(COLUMNS) {
                tile::multiply(&rows, &right[column..], offsets, &mut sums);
                for (i, sums) in sums.iter().enumerate().take(height - band * ROWS) {
                    results[i * pitch + column..][..COLUMNS].copy_from_slice(&sums.map(|sum| sum as f32));
                }
            }
        }
        pitch
    }
}

vectorised! {
    fn shifter_of(values: &[f32], bits: u32) -> f64 {
        grid::shifter(grid::largest_exponent(values), bits)
    }
}

vectorised! {
    /// Convolves one group's channels of one image.
    fn forward_one(of: &Convolution, scratch: &mut Scratch, image: &[f32], weights: &[f64], offsets: &[usize], out: &mut [f32]) -> bool {
        let (planes, width) = (&of.planes, of.planes.across.output);
        let shifter = shifter_of(image, grid::bits_of_factors(offsets.len()));
        let per_channel = planes.runs.len() * planes.size;
        scratch.rounded.resize(of.inputs * per_channel + COLUMNS, 0.0);
        for (channel, target) in image.chunks(planes.inputs()).zip(scratch.rounded.chunks_mut(per_channel)) {
            planes.deal(channel, shifter, target, planes.size);
        }
        let pitch = multiply(weights, &scratch.rounded, offsets, planes.positions, &mut scratch.results);
        for (out, results) in out.chunks_mut(planes.outputs()).zip(scratch.results.chunks(pitch)) {
            for (row, results) in out.chunks_mut(width).zip(results.chunks(planes.pitch)) {
                row.copy_from_slice(&results[..width]);
            }
        }
        shifter.is_finite()
    }
}

/// The weights of the taps that read one plane of the input, and where each finds its output's
/// gradient.
struct Phase {
    weights: Vec<f64>,
    offsets: Vec<usize>,
}

vectorised! {
    /// Computes the input's gradient for one group's channels of one image.
    fn to_input_one(of: &Convolution, scratch: &mut Scratch, gradient: &[f32], phases: &[Phase], out: &mut [f32]) -> bool {
        let (planes, width) = (&of.planes, of.planes.across.output);
        let shifter = shifter_of(gradient, grid::bits_of_factors(of.outputs * planes.taps.len()));
        // A tap reads backwards from a position, into the zeros that end the channel before.
        scratch.rounded.resize((of.outputs + 1) * planes.size + COLUMNS, 0.0);
        let targets = scratch.rounded[planes.size..].chunks_mut(planes.size);
        for (channel, target) in gradient.chunks(planes.outputs()).zip(targets) {
            for (row, target) in channel.chunks(width).zip(target.chunks_mut(planes.pitch)) {
                grid::round_all(target, row, shifter);
            }
        }
        out.fill(0.0);
        for (phase, runs) in phases.iter().zip(&planes.runs) {
            let pitch = multiply(&phase.weights, &scratch.rounded, &phase.offsets, planes.size, &mut scratch.results);
            for (out, results) in out.chunks_mut(planes.inputs()).zip(scratch.results.chunks(pitch)) {
                for run in runs {
                    let (target, results) = (&mut out[run.in_input..], &results[run.in_plane..][..run.length]);
                    if planes.across.stride == 1 {
                        target[..run.length].copy_from_slice(results);
                    } else {
                        for (target, &result) in target.iter_mut().step_by(planes.across.stride).zip(results) {
                            *target = result;
                        }
                    }
                }
            }
        }
        shifter.is_finite()
    }
}

/// One group's channels in a block of images.
struct Block<'a> {
    images: Vec<&'a [f32]>,
    gradients: Vec<&'a [f32]>,
    /// How many images a whole block has.
    whole: usize,
}

vectorised! {
    /// Returns a shifter for each channel of `size` values, from its largest value in all images.
    fn channel_shifters(images: &[&[f32]], size: usize, bits: u32) -> Vec<f64> {
        let mut exponents = vec![0; images[0].len() / size];
        for image in images {
            for (most, channel) in exponents.iter_mut().zip(image.chunks(size)) {
                *most = grid::largest_exponent(channel).max(*most);
            }
        }
        exponents.iter().map(|&exponent| grid::shifter(exponent, bits)).collect()
    }
}

vectorised! {
    /// Computes the gradient of one group's weights over one block of images.
    fn to_weights_one(of: &Convolution, scratch: &mut Scratch, block: &Block, out: &mut [f32]) -> bool {
        let (planes, width) = (&of.planes, of.planes.across.output);
        let bits = grid::bits_of_factors(block.whole * planes.outputs());
        let of_inputs = channel_shifters(&block.images, planes.inputs(), bits);
        let of_outputs = channel_shifters(&block.gradients, planes.outputs(), bits);
        // Each plane of all the images lies in one run, so that a tap sums over them at once.
        let apart = block.whole * planes.size;
        let per_channel = planes.runs.len() * apart;
        scratch.rounded.resize(of.inputs * per_channel, 0.0);
        for (index, image) in block.images.iter().enumerate() {
            for (input, channel) in image.chunks(planes.inputs()).enumerate() {
                let target = &mut scratch.rounded[input * per_channel + index * planes.size..];
                planes.deal(channel, of_inputs[input], target, apart);
            }
        }
        let terms = (block.images.len() - 1) * planes.size + planes.positions;
        let offsets: Vec<usize> = (0..terms).map(|k| k * COLUMNS).collect();
        let (height, mut sums) = (of.inputs * planes.taps.len(), [[0.0; COLUMNS]; ROWS]);
        scratch.gradients.resize(apart * COLUMNS, 0.0);
        for (band, out) in out.chunks_mut(COLUMNS * height).enumerate() {
            for (gradient, target) in block.gradients.iter().zip(scratch.gradients.chunks_mut(planes.size * COLUMNS)) {
                let channels = gradient[band * COLUMNS * planes.outputs()..].chunks(planes.outputs());
                for (j, (channel, &shifter)) in channels.zip(&of_outputs[band * COLUMNS..]).take(COLUMNS).enumerate() {
                    for (row, target) in channel.chunks(width).zip(target.as_chunks_mut::<COLUMNS>().0.chunks_mut(planes.pitch)) {
                        for (term, &value) in target.iter_mut().zip(row) {
                            term[j] = grid::round(value, shifter);
                        }
                    }
                }
            }
            for first in (0..height).step_by(ROWS) {
                let rows = tile::rows(first, height, |i| {
                    let (input, tap) = (i / planes.taps.len(), &planes.taps[i % planes.taps.len()]);
                    &scratch.rounded[input * per_channel + tap.plane * apart + tap.offset..]
                });
                tile::multiply(&rows, &scratch.gradients, &offsets, &mut sums);
                for (j, out) in out.chunks_mut(height).enumerate() {
                    for (out, sums) in out[first..].iter_mut().zip(&sums) {
                        *out = sums[j] as f32;
                    }
                }
            }
        }
        of_inputs.iter().chain(&of_outputs).all(|shifter| shifter.is_finite())
    }
}

impl Convolution {
    /// Returns how many values one group has in one image's input and in its output.
    fn sizes(&self) -> (usize, usize) {
        (
            self.inputs * self.planes.inputs(),
            self.outputs * self.planes.outputs(),
        )
    }

    /// Runs the jobs, and returns whether all returned true. `results` only estimates the work.
    fn in_parallel<J: Send>(
        &self,
        jobs: Vec<J>,
        results: usize,
        threads: usize,
        work: impl Fn(&mut Scratch, J) -> bool + Sync,
    ) -> bool {
        let cycles = results * self.inputs * self.planes.taps.len() / 4;
        let is_finite = AtomicBool::new(true);
        team::for_each(threads, cycles, jobs, |scratch, job| {
            is_finite.fetch_and(work(scratch, job), Ordering::Relaxed);
        });
        is_finite.into_inner()
    }

    /// Fills `out` with the convolution. The `weights` are rounded already, and in torch's order.
    pub fn forward(
        &self,
        images: &[f32],
        weights: &[f64],
        out: &mut [f32],
        threads: usize,
    ) -> bool {
        let ((inputs, outputs), planes, results) = (self.sizes(), &self.planes, out.len());
        let offsets_of = |input: usize| {
            let taps = planes.taps.iter();
            taps.map(move |tap| (input * planes.runs.len() + tap.plane) * planes.size + tap.offset)
        };
        let offsets: Vec<usize> = (0..self.inputs).flat_map(offsets_of).collect();
        let of_groups = weights.chunks(weights.len() / self.groups).cycle();
        let jobs = images
            .chunks(inputs)
            .zip(of_groups)
            .zip(out.chunks_mut(outputs))
            .collect();
        self.in_parallel(
            jobs,
            results,
            threads,
            |scratch, ((image, weights), out)| {
                forward_one(self, scratch, image, weights, &offsets, out)
            },
        )
    }

    fn phase(&self, weights: &[f64], plane: usize) -> Phase {
        let (taps, size) = (&self.planes.taps, self.planes.size);
        let own: Vec<usize> = (0..taps.len())
            .filter(|&tap| taps[tap].plane == plane)
            .collect();
        let terms =
            || (0..self.outputs).flat_map(|output| own.iter().map(move |&tap| (output, tap)));
        let row = |input: usize| {
            terms().map(move |(output, tap)| {
                weights[(output * self.inputs + input) * taps.len() + tap]
            })
        };
        Phase {
            weights: (0..self.inputs).flat_map(row).collect(),
            offsets: terms()
                .map(|(output, tap)| (output + 1) * size - taps[tap].offset)
                .collect(),
        }
    }

    /// Fills `out` with the gradient of the input. The `weights` are rounded already, and in
    /// torch's order.
    pub fn to_input(
        &self,
        gradients: &[f32],
        weights: &[f64],
        out: &mut [f32],
        threads: usize,
    ) -> bool {
        let (inputs, outputs) = self.sizes();
        let phases = |weights| {
            (0..self.planes.runs.len())
                .map(|plane| self.phase(weights, plane))
                .collect()
        };
        let of_groups: Vec<Vec<Phase>> = weights
            .chunks(weights.len() / self.groups)
            .map(phases)
            .collect();
        let jobs = gradients
            .chunks(outputs)
            .zip(of_groups.iter().cycle())
            .zip(out.chunks_mut(inputs));
        self.in_parallel(
            jobs.collect(),
            gradients.len(),
            threads,
            |scratch, ((gradient, phases), out)| to_input_one(self, scratch, gradient, phases, out),
        )
    }

    /// Fills `out` with a gradient of the weights for each block of `whole` images.
    pub fn to_weights(
        &self,
        images: &[f32],
        gradients: &[f32],
        whole: usize,
        out: &mut [f32],
        threads: usize,
    ) -> bool {
        let (inputs, outputs) = self.sizes();
        let of_job = |job: usize, values, size| {
            let (block, group) = (job / self.groups, job % self.groups);
            let all = <[f32]>::chunks(values, size).skip(block * whole * self.groups + group);
            all.step_by(self.groups).take(whole).collect()
        };
        let jobs = out
            .chunks_mut(self.outputs * self.inputs * self.planes.taps.len())
            .enumerate();
        self.in_parallel(
            jobs.collect(),
            gradients.len(),
            threads,
            |scratch, (job, out)| {
                let (images, gradients) =
                    (of_job(job, images, inputs), of_job(job, gradients, outputs));
                to_weights_one(
                    self,
                    scratch,
                    &Block {
                        images,
                        gradients,
                        whole,
                    },
                    out,
                )
            },
        )
    }
}
