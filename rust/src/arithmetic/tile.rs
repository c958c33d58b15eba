//! The innermost loop of products and convolutions. Its sums are exact, so it may use FMA.

use super::vectorised;
use multiversion::target::target_cfg_f;

pub const ROWS: usize = 8;
pub const COLUMNS: usize = 16;
pub type Tile = [[f64; COLUMNS]; ROWS];

/// Computes as much of a tile as fits the registers: `R` rows from `row`, and `C` columns from
/// `column`.
#[inline(always)]
fn part<const R: usize, const C: usize, const FUSED: bool>(
    left: &[&[f64]; ROWS],
    right: &[f64],
    offsets: &[usize],
    (row, column): (usize, usize),
    tile: &mut Tile,
) {
    let left: [&[f64]; R] = std::array::from_fn(|i| &left[row + i][..offsets.len()]);
    let mut sums = [[0.0; C]; R];
    for (k, &offset) in offsets.iter().enumerate() {
        let b: [f64; C] = *right[offset + column..].first_chunk().expect("padded");
        for i in 0..R {
            let a = left[i][k];
            for j in 0..C {
                sums[i][j] = match FUSED {
                    true => a.mul_add(b[j], sums[i][j]),
                    false => a * b[j] + sums[i][j],
                };
            }
        }
    }
    for i in 0..R {
        tile[row + i][column..column + C].copy_from_slice(&sums[i]);
    }
}

vectorised! {
    /// Sets `tile[i][j]` to the sum of `left[i][k] * right[offsets[k] + j]` over all `k`.
    pub fn multiply(left: &[&[f64]; ROWS], right: &[f64], offsets: &[usize], tile: &mut Tile) {
        const FUSED: bool = target_cfg_f!(any(target_feature = "fma", target_arch = "aarch64"));
        if target_cfg_f!(target_feature = "avx512f") {
            return part::<ROWS, COLUMNS, FUSED>(left, right, offsets, (0, 0), tile);
        }
        for corner in [(0, 0), (4, 0), (0, 8), (4, 8)] {
            part::<4, 8, FUSED>(left, right, offsets, corner, tile);
        }
    }
}

/// Returns the rows of a tile that begins at row `first` of `count`. Past the end, the last row
/// repeats.
#[inline(always)]
pub fn rows<'a>(first: usize, count: usize, row: impl Fn(usize) -> &'a [f64]) -> [&'a [f64]; ROWS] {
    let mut rows = [&[][..]; ROWS];
    for (i, each) in rows.iter_mut().enumerate() {
        *each = row((first + i).min(count - 1));
    }
    rows
}
