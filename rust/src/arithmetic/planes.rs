//! Lays an image out so that each tap of a convolution reads one unbroken run of memory.
//!
//! A padded channel is dealt into a plane for each phase of the stride. An output at row `y` and
//! column `x` has the position `y * pitch + x`, and a tap reads its plane at a fixed offset from
//! that. Positions whose `x` is past the output's width are computed too, and thrown away.

use super::grid;

/// One axis of a convolution.
#[derive(Clone, Copy)]
pub struct Axis {
    pub input: usize,
    pub output: usize,
    pub taps: usize,
    pub stride: usize,
    pub padding: usize,
    pub dilation: usize,
}

impl Axis {
    /// Returns which phase of the stride a tap reads.
    fn phase(&self, tap: usize) -> usize {
        tap * self.dilation % self.stride
    }

    /// Returns how many places past an output's own a tap reads in its plane.
    fn shift(&self, tap: usize) -> usize {
        tap * self.dilation / self.stride
    }

    /// Returns a plane's length along this axis, with its padding.
    fn extent(&self) -> usize {
        self.output + self.shift(self.taps - 1)
    }

    /// Returns the part of a plane that is not padding: its first place in the plane, the same
    /// place in the input, and its length.
    fn inside(&self, phase: usize) -> (usize, usize, usize) {
        let first = self.padding.saturating_sub(phase).div_ceil(self.stride);
        let start = first * self.stride + phase - self.padding;
        let count = self.input.saturating_sub(start).div_ceil(self.stride);
        (first, start, count.min(self.extent().saturating_sub(first)))
    }
}

/// Where one position of the kernel reads: in which plane, and how far past the output's position.
pub struct Tap {
    pub plane: usize,
    pub offset: usize,
}

/// The part of a plane's row that is not padding. In the input, its values lie a stride apart.
pub struct Run {
    pub in_plane: usize,
    pub in_input: usize,
    pub length: usize,
}

/// The layout of one channel's planes. `pitch` is the distance between a plane's rows.
pub struct Planes {
    pub down: Axis,
    pub across: Axis,
    pub pitch: usize,
    /// How many values one plane has.
    pub size: usize,
    /// How many positions there are, up to and including the last output's.
    pub positions: usize,
    pub taps: Vec<Tap>,
    /// The runs of each plane.
    pub runs: Vec<Vec<Run>>,
}

impl Planes {
    pub fn new(down: Axis, across: Axis) -> Self {
        let (pitch, mut phases, mut taps) = (across.extent(), Vec::new(), Vec::new());
        for (y, x) in (0..down.taps).flat_map(|y| (0..across.taps).map(move |x| (y, x))) {
            let phase = (down.phase(y), across.phase(x));
            let known = phases.iter().position(|&each| each == phase);
            let plane = known.unwrap_or(phases.len());
            phases.extend(known.is_none().then_some(phase));
            let offset = down.shift(y) * pitch + across.shift(x);
            taps.push(Tap { plane, offset });
        }
        let runs_of = |&(y, x): &(usize, usize)| {
            let ((top, row, rows), (left, column, length)) = (down.inside(y), across.inside(x));
            let runs = (0..if length > 0 { rows } else { 0 }).map(|i| Run {
                in_plane: (top + i) * pitch + left,
                in_input: (row + i * down.stride) * across.input + column,
                length,
            });
            runs.collect()
        };
        Self {
            down,
            across,
            pitch,
            size: down.extent() * pitch,
            positions: (down.output - 1) * pitch + across.output,
            taps,
            runs: phases.iter().map(runs_of).collect(),
        }
    }

    pub fn inputs(&self) -> usize {
        self.down.input * self.across.input
    }

    pub fn outputs(&self) -> usize {
        self.down.output * self.across.output
    }

    /// Rounds a channel and copies it into its planes, whose starts lie `apart` values from each
    /// other. Their padding is left as it is.
    #[inline(always)]
    pub fn deal(&self, channel: &[f32], shifter: f64, planes: &mut [f64], apart: usize) {
        for (plane, runs) in self.runs.iter().enumerate() {
            for run in runs {
                let target = &mut planes[plane * apart + run.in_plane..][..run.length];
                let source = &channel[run.in_input..];
                if self.across.stride == 1 {
                    grid::round_all(target, source, shifter);
                } else {
                    for (target, &value) in target
                        .iter_mut()
                        .zip(source.iter().step_by(self.across.stride))
                    {
                        *target = grid::round(value, shifter);
                    }
                }
            }
        }
    }
}
