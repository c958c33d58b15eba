//! Blosc's byte shuffle: byte `k` of every element goes to plane `k`.
//! Bytes after the last whole element stay where they are.

use multiversion::multiversion;

/// Shuffles elements of four bytes. Those are nearly all training state, so the loops are shaped to
/// vectorise.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn split4(source: &[u8], planes: &mut [u8]) {
    let elements = source.as_chunks::<4>().0;
    let count = elements.len();
    // Tiles stay in the first-level cache across the four passes.
    for (tile, start) in elements.chunks(2048).zip((0..).step_by(2048)) {
        for k in 0..4 {
            let plane = &mut planes[k * count + start..][..tile.len()];
            for (byte, element) in plane.iter_mut().zip(tile) {
                *byte = (u32::from_le_bytes(*element) >> (8 * k)) as u8;
            }
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn join<const N: usize>(planes: &[&[u8]], target: &mut [u8]) {
    let elements = target.as_chunks_mut::<N>().0;
    let count = elements.len();
    let planes: [&[u8]; N] = std::array::from_fn(|k| &planes[k][..count]);
    for (i, element) in elements.iter_mut().enumerate() {
        *element = std::array::from_fn(|k| planes[k][i]);
    }
}

/// Writes the planes of `source`'s elements of `width` bytes into `planes`, one after another.
pub fn shuffle(width: usize, source: &[u8], planes: &mut [u8]) {
    let count = source.len() / width;
    if width == 4 {
        split4(source, planes);
    } else {
        for k in 0..width {
            let plane = &mut planes[k * count..][..count];
            for (byte, element) in plane.iter_mut().zip(source.chunks_exact(width)) {
                *byte = element[k];
            }
        }
    }
    planes[count * width..].copy_from_slice(&source[count * width..]);
}

/// Rebuilds elements in `target` from one plane for each of their bytes. The planes are separate
/// slices, so that an uncompressed one can be read straight from its frame.
pub fn interleave(planes: &[&[u8]], target: &mut [u8]) {
    match planes.len() {
        2 => join::<2>(planes, target),
        4 => join::<4>(planes, target),
        width => {
            for (k, plane) in planes.iter().enumerate() {
                for (byte, element) in plane.iter().zip(target.chunks_exact_mut(width)) {
                    element[k] = *byte;
                }
            }
        }
    }
}

/// Reverses `shuffle`.
pub fn unshuffle(width: usize, planes: &[u8], target: &mut [u8]) {
    let count = planes.len() / width;
    let apart: Vec<_> = (0..width).map(|k| &planes[k * count..][..count]).collect();
    interleave(&apart, target);
    target[count * width..].copy_from_slice(&planes[count * width..]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_go_to_their_planes_and_back() {
        for width in 1..=17 {
            for length in [0, 1, 15, 16, 8193, 20_001] {
                let source: Vec<u8> = (0..length).map(|i| (i * 31 % 251) as u8).collect();
                let (mut planes, mut back) = (vec![0; length], vec![0; length]);
                shuffle(width, &source, &mut planes);
                let count = length / width;
                for i in 0..count * width {
                    assert_eq!(planes[i % width * count + i / width], source[i]);
                }
                unshuffle(width, &planes, &mut back);
                assert_eq!(back, source);
            }
        }
    }
}
