//! Products of matrices. Each factor is rounded while it is copied into a core's cache.

use super::tile::{self, COLUMNS, ROWS};
use super::{grid, team, vectorised};
use std::hint::black_box;

/// The terms of a product are summed exactly in blocks of this many.
const BLOCK: usize = 256;
/// How many bits a factor keeps, so that a block's sum is exact in float64.
const BITS: u32 = 22;
/// The distance between rounded rows. At a power of two they would evict each other from the cache.
const PITCH: usize = BLOCK + 8;
/// The most rows of the result that one job makes.
const JOB_ROWS: usize = 256;
/// The most columns of the result that one job makes.
const JOB_COLUMNS: usize = 384;

/// A stack of matrices, with the strides of the stack, the rows and the columns.
#[derive(Clone, Copy)]
pub struct Matrices<'a> {
    pub values: &'a [f32],
    pub strides: [usize; 3],
}

/// Rows of the left factor, or columns of the right one. `between` is the stride from one such line
/// to the next, and `along` is the stride within a line.
#[derive(Clone, Copy)]
struct Lines<'a> {
    values: &'a [f32],
    between: usize,
    along: usize,
}

impl Lines<'_> {
    /// Returns the part that begins at that line and that term.
    fn from(self, line: usize, term: usize) -> Self {
        let values = &self.values[line * self.between + term * self.along..];
        Self { values, ..self }
    }
}

type Panel = [[f64; COLUMNS]; BLOCK];

#[repr(align(64))]
struct Aligned<T>(T);

struct Scratch {
    rows: Vec<[f64; PITCH]>,
    panel: Aligned<Panel>,
}

impl Default for Scratch {
    fn default() -> Self {
        let panel = Aligned([[0.0; COLUMNS]; BLOCK]);
        let rows = Vec::new();
        Self { rows, panel }
    }
}

/// Rounds `count` lines, at most `COLUMNS`, into the columns of `panel`. It has a row for each
/// term.
#[inline(always)]
fn round_across(lines: Lines, count: usize, panel: &mut [[f64; COLUMNS]]) {
    let mut copied = [[0.0f32; COLUMNS]; BLOCK];
    let copied = &mut copied[..panel.len()];
    if lines.between == 1 && count == COLUMNS {
        for (k, row) in copied.iter_mut().enumerate() {
            *row = *lines.values[k * lines.along..]
                .first_chunk()
                .expect("checked");
        }
    } else if lines.along == 1 {
        for j in 0..count {
            let line = &lines.values[j * lines.between..][..panel.len()];
            for (row, &value) in copied.iter_mut().zip(line) {
                row[j] = value;
            }
        }
    } else {
        for (k, row) in copied.iter_mut().enumerate() {
            for (j, value) in row[..count].iter_mut().enumerate() {
                *value = lines.values[j * lines.between + k * lines.along];
            }
        }
    }
    round_copied(copied, panel);
}

vectorised! {
    fn round_copied(copied: &[[f32; COLUMNS]], panel: &mut [[f64; COLUMNS]]) {
        let mut exponents = [0; COLUMNS];
        // Without the black boxes, the compiler would take vectors down the rows, by gathering.
        for row in copied {
            grid::widen(&mut exponents, black_box(row));
        }
        let mut shifters = [0.0; COLUMNS];
        for (shifter, exponent) in shifters.iter_mut().zip(exponents) {
            *shifter = grid::shifter(exponent, BITS);
        }
        for (rounded, row) in panel.iter_mut().zip(copied) {
            grid::round_each(rounded, black_box(row), &shifters);
        }
    }
}

/// Rounds each line into one of the `rows`. `panel` is scratch space, with a row for each term.
#[inline(always)]
fn round_rows(lines: Lines, rows: &mut [[f64; PITCH]], panel: &mut [[f64; COLUMNS]]) {
    if lines.along == 1 {
        for (i, rounded) in rows.iter_mut().enumerate() {
            let row = &lines.values[i * lines.between..][..panel.len()];
            let shifter = grid::shifter(grid::largest_exponent(row), BITS);
            grid::round_all(rounded, row, shifter);
        }
        return;
    }
    for (group, rows) in rows.chunks_mut(COLUMNS).enumerate() {
        round_across(lines.from(group * COLUMNS, 0), rows.len(), panel);
        for (i, row) in rows.iter_mut().enumerate() {
            for (value, term) in row.iter_mut().zip(&*panel) {
                *value = term[i];
            }
        }
    }
}

struct Job<'a> {
    left: Lines<'a>,
    right: Lines<'a>,
    out: Vec<&'a mut [f32]>,
}

vectorised! {
    fn run(scratch: &mut Scratch, job: &mut Job, terms: usize, adds: bool) {
        let (height, width) = (job.out.len(), job.out[0].len());
        let offsets: [usize; BLOCK] = std::array::from_fn(|k| k * COLUMNS);
        let mut sums = [[0.0; COLUMNS]; ROWS];
        scratch.rows.resize(height.max(scratch.rows.len()), [0.0; PITCH]);
        for term in (0..terms).step_by(BLOCK) {
            let length = BLOCK.min(terms - term);
            let (rows, panel) = (&mut scratch.rows[..height], &mut scratch.panel.0[..length]);
            round_rows(job.left.from(0, term), rows, panel);
            for column in (0..width).step_by(COLUMNS) {
                let count = COLUMNS.min(width - column);
                round_across(job.right.from(column, term), count, panel);
                for (band, out) in job.out.chunks_mut(ROWS).enumerate() {
                    let left = tile::rows(band * ROWS, height, |i| &rows[i]);
                    tile::multiply(&left, panel.as_flattened(), &offsets[..length], &mut sums);
                    for (out, sums) in out.iter_mut().zip(&sums) {
                        store(&mut out[column..column + count], sums, adds || term > 0);
                    }
                }
            }
        }
    }
}

/// Writes the sums to `out` as float32, or `adds` them to it.
#[inline(always)]
fn store(out: &mut [f32], sums: &[f64; COLUMNS], adds: bool) {
    let put = |out: &mut [f32]| {
        for (out, &sum) in out.iter_mut().zip(sums) {
            *out = (if adds { f64::from(*out) } else { 0.0 } + sum) as f32;
        }
    };
    // The same work, but the compiler knows the length in the first case.
    match out.first_chunk_mut::<COLUMNS>() {
        Some(whole) => put(whole),
        None => put(out),
    }
}

/// Returns the size of even parts of `length` that are at most `most`, rounded up to whole tiles.
fn share(length: usize, most: usize) -> usize {
    length
        .div_ceil(length.div_ceil(most))
        .next_multiple_of(COLUMNS)
}

/// Fills `out` with a stack of products, or `adds` them to it. No size may be zero.
pub fn multiply(
    left: Matrices,
    right: Matrices,
    out: &mut [f32],
    [height, terms, width]: [usize; 3],
    adds: bool,
    threads: usize,
) {
    let cycles = out.len() * terms / 8;
    let (job_rows, job_columns) = (share(height, JOB_ROWS), share(width, JOB_COLUMNS));
    let mut jobs = Vec::new();
    for (index, matrix) in out.chunks_mut(height * width).enumerate() {
        let lines = |of: Matrices<'_>, between: usize, along: usize| {
            (
                index * of.strides[0],
                of.strides[between],
                of.strides[along],
            )
        };
        let (start, between, along) = lines(left, 1, 2);
        let rows = Lines {
            values: &left.values[start..],
            between,
            along,
        };
        let (start, between, along) = lines(right, 2, 1);
        let columns = Lines {
            values: &right.values[start..],
            between,
            along,
        };
        for (band, out) in matrix.chunks_mut(job_rows * width).enumerate() {
            let first = jobs.len();
            jobs.extend((0..width).step_by(job_columns).map(|column| Job {
                left: rows.from(band * job_rows, 0),
                right: columns.from(column, 0),
                out: Vec::with_capacity(job_rows),
            }));
            for row in out.chunks_mut(width) {
                for (job, piece) in jobs[first..].iter_mut().zip(row.chunks_mut(job_columns)) {
                    job.out.push(piece);
                }
            }
        }
    }
    team::for_each(threads, cycles, jobs, |scratch: &mut Scratch, mut job| {
        run(scratch, &mut job, terms, adds)
    });
}
