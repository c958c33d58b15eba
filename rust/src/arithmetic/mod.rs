//! The fast path of portable arithmetic. docs/portable.md defines every result, and the reference
//! in `polstore/arithmetic` gives the same bits.
//!
//! Rust never fuses or reorders floating-point operations by itself, so each of these kernels
//! gives one result whatever vector instructions it is compiled for.

pub mod adam;
pub mod convolution;
pub mod draws;
pub mod elementary;
mod grid;
pub mod planes;
pub mod product;
#[cfg(feature = "python")]
pub(crate) mod python;
pub mod sum;
mod team;
mod tile;

/// Compiles a function for each set of vector instructions, and chooses among them at run time.
macro_rules! vectorised {
    ($function:item) => {
        #[multiversion::multiversion(targets(
            "x86_64+avx512f+avx512dq+avx512bw+avx512vl+fma",
            "x86_64+avx2+fma"
        ))]
        $function
    };
}
use vectorised;

/// How many values one job of an elementwise kernel takes.
const PIECE: usize = 1 << 15;
