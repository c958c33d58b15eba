//! Buffers only: hash, shuffle and compress, the reverse, and portable arithmetic.

pub mod arithmetic;
pub mod chunk;
pub mod frame;
pub mod parallel;
pub mod passages;
#[cfg(feature = "python")]
mod python;
mod shuffle;
