//! Chunks: bytes padded with zeros to a full size, and named by their BLAKE3 digest.

use crate::frame::Codec;
use blake3::{Hash, Hasher};

/// What one thread reuses from chunk to chunk.
#[derive(Default)]
pub struct Worker {
    codec: Codec,
    padded: Vec<u8>,
}

/// Returns `data` padded with zeros to `size`. It is copied into `scratch` only if it is short.
fn pad<'a>(scratch: &'a mut Vec<u8>, data: &'a [u8], size: usize) -> &'a [u8] {
    if data.len() == size {
        return data;
    }
    scratch.clear();
    scratch.extend_from_slice(data);
    scratch.resize(size, 0);
    scratch
}

impl Worker {
    /// Returns the digest of `data`, padded with zeros to `size`.
    pub fn digest(&mut self, data: &[u8], size: usize) -> Hash {
        blake3::hash(pad(&mut self.padded, data, size))
    }

    /// Compresses a chunk into `out`, and returns its digest and the frame's length. A chunk that
    /// is `known` is only hashed, and its length is 0.
    pub fn encode(
        &mut self,
        data: &[u8],
        size: usize,
        width: u8,
        out: &mut [u8],
        known: impl Fn(&Hash) -> bool,
    ) -> (Hash, usize) {
        let content = pad(&mut self.padded, data, size);
        let digest = blake3::hash(content);
        if known(&digest) {
            return (digest, 0);
        }
        (digest, self.codec.encode(content, width, out))
    }

    /// Fills `out` with the start of a chunk of `size` bytes. Fails unless the rest is zero padding
    /// and the whole chunk matches `digest`.
    pub fn decode(
        &mut self,
        frame: &[u8],
        digest: &Hash,
        size: usize,
        out: &mut [u8],
    ) -> Result<(), &'static str> {
        let found = if out.len() == size {
            self.codec.decode(frame, out)?;
            blake3::hash(out)
        } else {
            self.padded.resize(size, 0);
            self.codec.decode(frame, &mut self.padded)?;
            let (data, padding) = self.padded.split_at(out.len());
            if padding.iter().any(|&byte| byte != 0) {
                return Err("its padding is not zero");
            }
            out.copy_from_slice(data);
            blake3::hash(&self.padded)
        };
        (found == *digest)
            .then_some(())
            .ok_or("its content does not match its digest")
    }
}

/// The digest of a dataset's row, from its (tag, bytes) cells in any order.
pub fn row_digest<'a>(cells: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> Hash {
    let mut digests: Vec<[u8; 32]> = cells
        .map(|(tag, bytes)| Hasher::new().update(tag).update(bytes).finalize().into())
        .collect();
    digests.sort_unstable();
    blake3::hash(digests.as_flattened())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_is_checked_against_digest_and_padding() {
        let (mut worker, mut frame) = (Worker::default(), [0; 1024]);
        let (digest, length) = worker.encode(&[5; 300], 400, 4, &mut frame, |_| false);
        assert_eq!(digest, blake3::hash(&[&[5; 300][..], &[0; 100]].concat()));
        let (frame, mut out) = (&frame[..length], [0; 300]);
        assert_eq!(worker.decode(frame, &digest, 400, &mut out), Ok(()));
        assert_eq!(out, [5; 300]);
        assert!(worker.decode(frame, &digest, 400, &mut [0; 299]).is_err());
        let other = blake3::hash(b"other");
        assert!(worker.decode(frame, &other, 400, &mut out).is_err());
    }

    #[test]
    fn a_known_chunk_is_not_encoded() {
        let (_, length) = Worker::default().encode(&[5; 300], 300, 4, &mut [], |_| true);
        assert_eq!(length, 0);
    }
}
