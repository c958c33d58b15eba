//! Finds passages of tokens inside rows of tokens, by a rolling hash of their windows.

use std::collections::HashMap;

const BASE: u64 = 0x9E37_79B9_7F4A_7C15;
/// Bits of the Bloom filter for each distinct window of the passages. Nearly every window of a
/// searched text is ruled out by that one look-up.
const FILTER_BITS: usize = 32;

/// Fewer tokens in a row than this are often equal by chance.
const UNCOMMON: usize = 8;

/// A run of tokens that a passage and a row share, extended as far as it goes on both sides.
#[derive(Debug, PartialEq)]
pub struct Match {
    pub passage: usize,
    pub in_passage: usize,
    pub row: usize,
    pub in_row: usize,
    pub length: usize,
}

/// Passages to look for, indexed by the hash of each run of `window` tokens in them.
pub struct Passages {
    passages: Vec<Vec<i64>>,
    window: usize,
    filter: Vec<u64>,
    /// By the hash of a window: each passage that has it, and where.
    places: HashMap<u64, Vec<(usize, usize)>>,
}

/// Calls `visit` with the position and the hash of each window.
fn each_window(tokens: &[i64], window: usize, mut visit: impl FnMut(usize, u64)) {
    let Some((first, rest)) = tokens.split_at_checked(window) else {
        return;
    };
    let push = |hash: u64, change: u64| hash.wrapping_mul(BASE).wrapping_add(change);
    let leaving = BASE.wrapping_pow(window as u32);
    let mut hash = first
        .iter()
        .fold(0, |hash, &token| push(hash, token as u64));
    visit(0, hash);
    for (at, (&old, &new)) in tokens.iter().zip(rest).enumerate() {
        hash = push(
            hash,
            (new as u64).wrapping_sub((old as u64).wrapping_mul(leaving)),
        );
        visit(at + 1, hash);
    }
}

impl Passages {
    /// Indexes the passages. A match must be at least a quarter of its passage. At either end of a
    /// row, where the passage may have been cut, it needs `window` tokens. Elsewhere it needs the
    /// whole passage or `UNCOMMON` tokens.
    pub fn new(passages: Vec<Vec<i64>>, window: usize) -> Self {
        let mut places: HashMap<u64, Vec<(usize, usize)>> = HashMap::new();
        for (passage, tokens) in passages.iter().enumerate() {
            each_window(tokens, window, |at, hash| {
                places.entry(hash).or_default().push((passage, at));
            });
        }
        let words = (places.len() * FILTER_BITS / 64)
            .next_power_of_two()
            .max(1024);
        let mut found = Self {
            passages,
            window,
            filter: vec![0; words],
            places,
        };
        for &hash in found.places.keys() {
            let (word, bits) = Self::in_filter(hash, words);
            found.filter[word] |= bits;
        }
        found
    }

    /// Returns which of the filter's words stands for a hash, and two bits in that word. The hash
    /// is multiplied first, since its last token would otherwise not reach the high bits.
    fn in_filter(hash: u64, words: usize) -> (usize, u64) {
        let mixed = hash.wrapping_mul(BASE);
        let bits = 1 << (mixed >> 58) | 1 << (mixed >> 52 & 63);
        ((mixed >> 24) as usize & (words - 1), bits)
    }

    /// Adds to `out` the matches that begin at position `at` of a row. The hash only gives
    /// candidates, whose tokens are then compared.
    #[cold]
    fn matches_at(&self, tokens: &[i64], row: usize, at: usize, hash: u64, out: &mut Vec<Match>) {
        for &(passage, from) in self.places.get(&hash).into_iter().flatten() {
            let wanted = &self.passages[passage];
            let began_earlier = from > 0 && at > 0 && wanted[from - 1] == tokens[at - 1];
            if began_earlier {
                continue;
            }
            let pairs = wanted[from..].iter().zip(&tokens[at..]);
            let length = pairs.take_while(|(a, b)| a == b).count();
            let is_at_an_end = at <= 1 || at + length + 1 >= tokens.len();
            let shortest = if is_at_an_end {
                self.window
            } else {
                wanted.len().min(UNCOMMON)
            };
            if length >= shortest.max(wanted.len() / 4) {
                out.push(Match {
                    passage,
                    in_passage: from,
                    row,
                    in_row: at,
                    length,
                });
            }
        }
    }

    /// Adds to `out` every match in `tokens`, which is the row with the number `row`.
    pub fn search(&self, tokens: &[i64], row: usize, out: &mut Vec<Match>) {
        let filter = &self.filter[..];
        each_window(tokens, self.window, |at, hash| {
            let (word, bits) = Self::in_filter(hash, filter.len());
            if filter[word] & bits == bits {
                self.matches_at(tokens, row, at, hash, out);
            }
        });
    }
}

/// Replaces `out` with the little-endian integers of `width` bytes in `bytes`. Those of 1 or 2
/// bytes are read as unsigned.
pub fn widen(bytes: &[u8], width: usize, out: &mut Vec<i64>) {
    out.clear();
    match width {
        1 => out.extend(bytes.iter().map(|&b| i64::from(b))),
        2 => out.extend(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|&b| i64::from(u16::from_le_bytes(b))),
        ),
        4 => out.extend(
            bytes
                .as_chunks()
                .0
                .iter()
                .map(|&b| i64::from(i32::from_le_bytes(b))),
        ),
        _ => out.extend(bytes.as_chunks().0.iter().map(|&b| i64::from_le_bytes(b))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_match_is_reported_once_and_whole() {
        let passages = Passages::new(vec![(10..20).collect(), (50..60).collect()], 3);
        let mut found = Vec::new();
        passages.search(
            &[1, 2, 12, 13, 14, 15, 16, 17, 18, 19, 3, 50, 51, 52, 4, 5],
            7,
            &mut found,
        );
        let expected = Match {
            passage: 0,
            in_passage: 2,
            row: 7,
            in_row: 2,
            length: 8,
        };
        assert_eq!(found, [expected]);
    }
}
