//! Rounds values to multiples of a power of two, so that sums of them are exact in any order.

pub const EXPONENT: u32 = 0x7F80_0000;
const LEAST_NORMAL: u32 = 0x0080_0000;

/// The least number of bits that can count to `terms`.
pub fn bits_to_count(terms: usize) -> u32 {
    terms.next_power_of_two().trailing_zeros()
}

/// How many bits each factor keeps in a sum of that many products.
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

/// Adding this and taking it away again leaves `bits` bits of a value with that exponent.
/// It is infinite if that value is not finite.
#[inline(always)]
pub fn shifter(exponent: u32, bits: u32) -> f64 {
    f64::from(f32::from_bits(exponent.max(LEAST_NORMAL))) * (3u64 << (52 - bits)) as f64
}

#[inline(always)]
pub fn round(value: f32, shifter: f64) -> f64 {
    (f64::from(value) + shifter) - shifter
}

/// Raises each exponent to that of the value beside it.
#[inline(always)]
pub fn widen(exponents: &mut [u32], values: &[f32]) {
    for (most, &value) in exponents.iter_mut().zip(values) {
        *most = exponent(value).max(*most);
    }
}

#[inline(always)]
pub fn round_each(rounded: &mut [f64], values: &[f32], shifters: &[f64]) {
    for ((rounded, &value), &shifter) in rounded.iter_mut().zip(values).zip(shifters) {
        *rounded = round(value, shifter);
    }
}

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
