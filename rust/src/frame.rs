//! Blosc 1 frames with byte shuffle and zstd.
//!
//! Each byte plane is a stream of its own. Planes that are noise (a float's mantissa) are stored
//! raw without trying, and skewed ones (its exponent) skip the search for matches.

use crate::shuffle::{interleave, shuffle, unshuffle};
use zstd_safe::{CCtx, CParameter, DCtx, ParamSwitch};

/// The bytes in a frame's header. A frame is never longer than its content plus this.
pub const HEADER: usize = 16;
pub const MAX_CONTENT: usize = i32::MAX as usize - HEADER;

const VERSIONS: [u8; 2] = [2, 1];
const SHUFFLED: u8 = 0x01;
const COPIED: u8 = 0x02;
const UNSPLIT: u8 = 0x10;
const ZSTD: u8 = 4 << 5;
const BLOCK: usize = 2 << 20;

/// Buffers and zstd contexts that one thread reuses from frame to frame.
#[derive(Default)]
pub struct Codec {
    planes: Vec<u8>,
    compressor: Option<CCtx<'static>>,
    decompressor: Option<DCtx<'static>>,
}

/// What a stream's bytes look like, which decides how hard to try to compress them.
enum Texture {
    Noise,
    Skewed,
    Repetitive,
}

/// Guesses a stream's texture from short runs of bytes spread along it.
fn texture(stream: &[u8], width: usize) -> Texture {
    let mut counts = [0u32; 256];
    let (mut total, mut repeats) = (0u32, 0u32);
    for run in stream
        .chunks_exact(64)
        .step_by((stream.len() / 4096).max(1))
    {
        run.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        total += 64;
        repeats += u32::from(run[1..16] == run[..15]);
    }
    let share = |count: u32| count as f32 / total as f32;
    let seen = counts.iter().filter(|&&count| count > 0);
    let entropy: f32 = seen.map(|&count| -share(count) * share(count).log2()).sum();
    if entropy > 7.8 {
        Texture::Noise
    } else if width == 1 || entropy < 1.0 || repeats * 64 * 4 > total {
        Texture::Repetitive
    } else {
        Texture::Skewed
    }
}

/// Returns how many streams a block of `length` bytes has, by the rule of Blosc's own decoder.
fn streams(flags: u8, width: usize, block: usize, length: usize) -> usize {
    let split = flags & UNSPLIT == 0 && width <= 16 && block / width >= 128 && length == block;
    if split {
        width
    } else {
        1
    }
}

fn read_u32(bytes: &[u8], at: usize) -> Result<usize, &'static str> {
    let word = bytes.get(at..).and_then(<[u8]>::first_chunk);
    Ok(u32::from_le_bytes(*word.ok_or("it is cut short")?) as usize)
}

fn write_u32(bytes: &mut [u8], at: usize, value: usize) -> Option<()> {
    *bytes.get_mut(at..)?.first_chunk_mut()? = (value as u32).to_le_bytes();
    Some(())
}

/// Writes one stream and returns its length, or `None` if there is no room.
fn pack(zstd: &mut CCtx, stream: &[u8], width: usize, out: &mut [u8]) -> Option<usize> {
    let stride = match texture(stream, width) {
        Texture::Noise => None,
        // The target length is the fast strategy's stride, so this leaves only Huffman coding.
        Texture::Skewed => Some(1 << 17),
        Texture::Repetitive => Some(0),
    };
    if let Some(stride) = stride {
        zstd.reset(zstd_safe::ResetDirective::SessionOnly).ok()?;
        for parameter in [
            CParameter::CompressionLevel(1),
            CParameter::TargetLength(stride),
            CParameter::LiteralCompressionMode(ParamSwitch::Enable),
        ] {
            zstd.set_parameter(parameter).ok()?;
        }
        // A stream as long as its content means "raw", so a compressed one must be shorter.
        let room = out.len().min(stream.len() - 1);
        if let Ok(length) = zstd.compress2(&mut out[..room], stream) {
            return Some(length);
        }
    }
    out.get_mut(..stream.len())?.copy_from_slice(stream);
    Some(stream.len())
}

impl Codec {
    /// Encodes `content`, made of `width`-byte elements, and returns the frame's length.
    /// `out` must hold `HEADER` bytes more than `content`.
    pub fn encode(&mut self, content: &[u8], width: u8, out: &mut [u8]) -> usize {
        let out = &mut out[..HEADER + content.len()];
        let block = content.len().min(BLOCK) / usize::from(width) * usize::from(width);
        // Blosc 1 works out that small blocks are not split, but Blosc 2 has to be told.
        let whole = streams(0, width.into(), block, block) < width.into();
        let mut flags = ZSTD | SHUFFLED | if whole { UNSPLIT } else { 0 };
        let length = self
            .encode_blocks(content, width.into(), block, out)
            .unwrap_or_else(|| {
                flags |= COPIED;
                out[HEADER..].copy_from_slice(content);
                out.len()
            });
        out[..4].copy_from_slice(&[VERSIONS[0], VERSIONS[1], flags, width]);
        for (at, value) in [(4, content.len()), (8, block.max(1)), (12, length)] {
            write_u32(out, at, value);
        }
        length
    }

    /// Writes the blocks after the header, and returns the frame's length. Returns `None` if the
    /// content is too short to compress, or the blocks do not fit `out`.
    fn encode_blocks(
        &mut self,
        content: &[u8],
        width: usize,
        block: usize,
        out: &mut [u8],
    ) -> Option<usize> {
        if block < 128 {
            return None;
        }
        let zstd = self.compressor.get_or_insert_with(CCtx::create);
        let mut at = HEADER + 4 * content.len().div_ceil(block);
        for (index, source) in content.chunks(block).enumerate() {
            write_u32(out, HEADER + 4 * index, at)?;
            self.planes.resize(source.len(), 0);
            shuffle(width, source, &mut self.planes);
            let count = streams(0, width, block, source.len());
            for stream in self.planes.chunks(source.len() / count) {
                let length = pack(zstd, stream, count, out.get_mut(at + 4..)?)?;
                write_u32(out, at, length)?;
                at += 4 + length;
            }
        }
        Some(at)
    }

    /// Decodes a frame whose content must be exactly as long as `out`.
    pub fn decode(&mut self, frame: &[u8], out: &mut [u8]) -> Result<(), &'static str> {
        if read_u32(frame, 12)? != frame.len() {
            return Err("it is not as long as its header says");
        }
        let (flags, width, block) = (frame[2], usize::from(frame[3]), read_u32(frame, 8)?);
        if frame[..2] != VERSIONS || flags & !(SHUFFLED | COPIED | UNSPLIT) != ZSTD || width == 0 {
            return Err("it is not a Blosc frame with byte shuffle and zstd");
        }
        if read_u32(frame, 4)? != out.len() {
            return Err("its content has the wrong size");
        }
        if flags & COPIED != 0 && frame.len() == HEADER + out.len() {
            out.copy_from_slice(&frame[HEADER..]);
            return Ok(());
        }
        if flags & COPIED != 0 || block == 0 || block > out.len() {
            return Err("its header is inconsistent");
        }
        let zstd = self.decompressor.get_or_insert_with(DCtx::create);
        if self.planes.len() < block {
            self.planes.resize(block, 0);
        }
        // Streams that overlapped would let a small frame take time without end.
        let mut unread = frame.len();
        for (index, target) in out.chunks_mut(block).enumerate() {
            let mut at = read_u32(frame, HEADER + 4 * index)?;
            let count = streams(flags, width, block, target.len());
            if target.len() % count != 0 {
                return Err("its header is inconsistent");
            }
            let (size, mut streams) = (target.len() / count, Vec::new());
            for plane in self.planes.chunks_mut(size).take(count) {
                let length = read_u32(frame, at)?;
                let packed = frame[at + 4..].get(..length).ok_or("it is cut short")?;
                unread = unread.checked_sub(4 + length).ok_or("its blocks overlap")?;
                if length != size && zstd.decompress(plane, packed) != Ok(size) {
                    return Err("it does not decompress");
                }
                streams.push(if length == size { packed } else { plane });
                at += 4 + length;
            }
            match streams[..] {
                _ if flags & SHUFFLED == 0 => target.copy_from_slice(&streams.concat()),
                [whole] => unshuffle(width, whole, target),
                _ => interleave(&streams, target),
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn noise(length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        bytes
    }

    fn floats(count: usize) -> Vec<u8> {
        let words = noise(4 * count);
        let values = words.as_chunks().0.iter().map(|w| i32::from_le_bytes(*w));
        values
            .flat_map(|n| (n as f32 * 1e-11).to_le_bytes())
            .collect()
    }

    fn encode(content: &[u8], width: u8) -> Vec<u8> {
        let mut frame = vec![0; HEADER + content.len()];
        let length = Codec::default().encode(content, width, &mut frame);
        frame.truncate(length);
        frame
    }

    #[test]
    fn every_size_and_width_comes_back() {
        for length in [0, 1, 127, 128, 513, 4099, BLOCK + 1, BLOCK + 700] {
            for content in [noise(length), vec![7; length], floats(length / 4)] {
                for width in [1, 2, 4, 8, 16] {
                    let (frame, mut back) = (encode(&content, width), vec![0; content.len()]);
                    Codec::default().decode(&frame, &mut back).unwrap();
                    assert!(back == content, "{length} bytes of width {width}");
                }
            }
        }
    }

    #[test]
    fn exponents_and_runs_shrink() {
        assert!(encode(&floats(100_000), 4).len() < 345_000);
        assert!(encode(&[0; 400_000], 4).len() < 400);
    }

    #[test]
    fn a_block_that_is_one_stream_says_so() {
        assert_eq!(encode(&[0; 800], 8)[2] & (UNSPLIT | COPIED), UNSPLIT);
        assert_eq!(encode(&[0; 1024], 8)[2] & UNSPLIT, 0);
    }

    #[test]
    fn blocks_may_not_share_a_stream() {
        let (blocks, block) = (8, 64);
        let start = HEADER + 4 * blocks;
        let mut frame = vec![0; start + 4 + block];
        frame[..4].copy_from_slice(&[VERSIONS[0], VERSIONS[1], ZSTD | UNSPLIT, 1]);
        let header = [(4, blocks * block), (8, block), (12, frame.len())];
        let offsets = (0..blocks).map(|index| (HEADER + 4 * index, start));
        for (at, value) in offsets.chain(header).chain([(start, block)]) {
            write_u32(&mut frame, at, value);
        }
        let decoded = Codec::default().decode(&frame, &mut vec![0; blocks * block]);
        assert_eq!(decoded, Err("its blocks overlap"));
    }

    #[test]
    fn damage_never_panics_and_truncation_is_an_error() {
        let content = floats(600);
        let frame = encode(&content, 4);
        let (mut codec, mut out) = (Codec::default(), vec![0; content.len()]);
        for at in 0..frame.len() {
            assert!(codec.decode(&frame[..at], &mut out).is_err());
            for mask in [1, 2, 16, 128, 255] {
                let mut changed = frame.clone();
                changed[at] ^= mask;
                let _ = codec.decode(&changed, &mut out);
            }
        }
    }
}
