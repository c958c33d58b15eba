//! Rounds values to multiples of a power of two, so that sums of them are exact in any order.

/// The bits of a float32 that hold its exponent. All are set in an infinity or a NaN.
pub const EXPONENT: u32 = 0x7F80_0000;
const LEAST_NORMAL: u32 = 0x0080_0000;

/// Returns log2 of `terms`, rounded up: the bits by which a sum of that many can outgrow them.
pub fn bits_to_count(terms: usize) -> u32 {
    terms.next_power_of_two().trailing_zeros()
}

/// Returns how many bits each factor may keep, if a sum of that many products is to be exact.
pub fn bits_of_factors(terms: usize) -> u32 {
    (53 - bits_to_count(terms)) / 2
}

#[inline(always)]
pub fn exponent(value: f32) -> u32 {
    value.to_bits() & EXPONENT
}

#[inline(always)]
pub fn largest_exponent(values: &[f32]) -> u32 {
    values.iter().fold(0, |most, &x| most.max(exponent(x)))
}

/// Returns a shifter: a number that, added and taken away again, rounds a value with that exponent
/// to `bits` bits. It is infinite if the exponent is that of an infinity or a NaN.
#[inline(always)]
pub fn shifter(exponent: u32, bits: u32) -> f64 {
    f64::from(f32::from_bits(exponent.max(LEAST_NORMAL))) * (3u64 << (52 - bits)) as f64
}

/// Rounds `value` to the grid that `shifter` stands for.
#[inline(always)]
pub fn round(value: f32, shifter: f64) -> f64 {
    (f64::from(value) + shifter) - shifter
}

/// Raises each of the `exponents` to that of the value at the same index, if that is larger.
#[inline(always)]
pub fn widen(exponents: &mut [u32], values: &[f32]) {
    for (most, &value) in exponents.iter_mut().zip(values) {
        *most = exponent(value).max(*most);
    }
}

/// Rounds each value with its own shifter.
#[inline(always)]
pub fn round_each(rounded: &mut [f64], values: &[f32], shifters: &[f64]) {
    for ((rounded, &value), &shifter) in rounded.iter_mut().zip(values).zip(shifters) {
        *rounded = round(value, shifter);
    }
}

/// Rounds all values with one shifter.
#[inline(always)]
pub fn round_all(rounded: &mut [f64], values: &[f32], shifter: f64) {
    for (rounded, &value) in rounded.iter_mut().zip(values) {
        *rounded = round(value, shifter);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ties_go_to_the_even_multiple() {
        let shifter = shifter(largest_exponent(&[0.3, -7.0]), 3);
        let rounded = [0.5, 1.5, -2.5, 7.75].map(|value| round(value, shifter));
        assert_eq!(rounded, [0.0, 2.0, -2.0, 8.0]);
    }
}
