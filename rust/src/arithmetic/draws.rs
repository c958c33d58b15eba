//! Uniform draws from a counter: SplitMix64 (Steele, Lea and Flood, 2014), read at any position.

use super::{team, vectorised, PIECE};

/// Returns SplitMix64's output at `position`, for the seed `key`.
#[inline(always)]
fn word(key: u64, position: u64) -> u64 {
    let z = key.wrapping_add((position + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15));
    let z = (z ^ (z >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let z = (z ^ (z >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    z ^ (z >> 31)
}

vectorised! {
    fn run(key: u64, first: usize, out: &mut [f32]) {
        for (position, out) in out.iter_mut().enumerate() {
            let top = (word(key, (first + position) as u64) >> 40) as i32;
            *out = top as f32 / (1 << 24) as f32;
        }
    }
}

/// Fills `out` with uniform draws for `key`: multiples of 2^-24, from 0 to just below 1.
pub fn uniform(key: u64, out: &mut [f32], threads: usize) {
    let cycles = out.len();
    let jobs = out.chunks_mut(PIECE).enumerate().collect();
    team::for_each(threads, cycles, jobs, |(): &mut (), (job, out)| {
        run(key, job * PIECE, out)
    });
}

#[cfg(test)]
mod tests {
    #[test]
    fn words_are_those_of_splitmix64() {
        let words = [0, 1].map(|position| super::word(1_234_567, position));
        assert_eq!(
            words,
            [6_457_827_717_110_365_317, 3_203_168_211_198_807_973]
        );
    }
}
