//! polstore's native code. It hashes, compresses and decompresses chunks, finds passages of tokens,
//! and speeds up portable arithmetic. It sees only buffers, and never torch.

pub mod arithmetic;
pub mod chunk;
pub mod frame;
pub mod parallel;
pub mod passages;
#[cfg(feature = "python")]
mod python;
mod shuffle;
