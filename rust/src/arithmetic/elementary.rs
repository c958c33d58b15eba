//! Functions of one value, from single operations in float64.

use super::{team, vectorised, PIECE};
use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI, LN_2, LOG2_E, TAU};

/// Adding this to a float rounds it to a whole number, which then stands in the lowest bits.
const WHOLE: f64 = (3u64 << 51) as f64;

const INVERSE_FACTORIALS: [f64; 58] = {
    let (mut terms, mut k) = ([1.0; 58], 1);
    while k < terms.len() {
        terms[k] = terms[k - 1] / k as f64;
        k += 1;
    }
    terms
};

/// Evaluates at `x` a polynomial with `N` coefficients. `coefficient(0)` is the constant one.
#[inline(always)]
fn horner<const N: usize>(x: f64, coefficient: impl Fn(usize) -> f64) -> f64 {
    let mut sum = coefficient(N - 1);
    for k in (0..N - 1).rev() {
        sum = sum * x + coefficient(k);
    }
    sum
}

/// Returns `(fraction, power)` such that `e^x` is `(fraction + 1) * power`.
#[inline(always)]
fn exponential(x: f64) -> (f64, f64) {
    let x = x.clamp(-200.0, 200.0);
    let shifted = x * LOG2_E + WHOLE;
    let rest = x - (shifted - WHOLE) * LN_2;
    let fraction = horner::<10>(rest, |k| INVERSE_FACTORIALS[k + 1]) * rest;
    (
        fraction,
        f64::from_bits(shifted.to_bits().wrapping_add(1023) << 52),
    )
}

#[inline(always)]
fn exp(x: f64) -> f64 {
    let (fraction, power) = exponential(x);
    (fraction + 1.0) * power
}

#[inline(always)]
fn tanh(x: f64) -> f64 {
    let (fraction, power) = exponential(x * 2.0);
    let less_one = fraction * power + (power - 1.0);
    less_one / (less_one + 2.0)
}

#[inline(always)]
fn log(x: f64) -> f64 {
    let bits = x.to_bits() as i64;
    let exponent = bits.wrapping_sub(FRAC_1_SQRT_2.to_bits() as i64) >> 52;
    let mantissa = f64::from_bits(bits.wrapping_sub(exponent << 52) as u64);
    let ratio = (mantissa - 1.0) / (mantissa + 1.0);
    let series = horner::<8>(ratio * ratio, |k| 2.0 / (2 * k + 1) as f64) * ratio;
    match x {
        0.0 => f64::NEG_INFINITY,
        f64::INFINITY => x,
        _ if x > 0.0 => series + f64::from(exponent as i32) * LN_2,
        _ => f64::NAN,
    }
}

/// Returns the angle between -π and π that points the same way as `x`.
#[inline(always)]
fn reduced(x: f64) -> f64 {
    let turns = x * (1.0 / TAU);
    (turns - turns.round_ties_even()) * TAU
}

#[inline(always)]
fn sin(x: f64) -> f64 {
    let angle = reduced(x);
    horner::<14>(-(angle * angle), |k| INVERSE_FACTORIALS[2 * k + 1]) * angle
}

#[inline(always)]
fn cos(x: f64) -> f64 {
    let angle = reduced(x);
    horner::<14>(-(angle * angle), |k| INVERSE_FACTORIALS[2 * k])
}

/// The coefficients of erf's Taylor series, without their signs and their common factor.
const ERF: [f64; 58] = {
    let (mut terms, mut k) = (INVERSE_FACTORIALS, 0);
    while k < terms.len() {
        terms[k] /= (2 * k + 1) as f64;
        k += 1;
    }
    terms
};

/// Fills `out` with erf of each value. The polynomial is long, so 64 values take each of its steps
/// together.
#[inline(always)]
fn erf(values: &[f32], out: &mut [f32]) {
    for (values, out) in values.chunks(64).zip(out.chunks_mut(64)) {
        let mut x = [0.0; 64];
        for (x, &value) in x.iter_mut().zip(values) {
            *x = f64::from(value).clamp(-4.0, 4.0);
        }
        let (squares, mut sums) = (x.map(|x| -(x * x)), [ERF[57]; 64]);
        for coefficient in ERF[..57].iter().rev() {
            for lane in 0..64 {
                sums[lane] = sums[lane] * squares[lane] + coefficient;
            }
        }
        for ((out, sum), x) in out.iter_mut().zip(sums).zip(x) {
            *out = (sum * x * FRAC_2_SQRT_PI) as f32;
        }
    }
}

pub const NAMES: [&str; 8] = ["cos", "erf", "exp", "log", "sigmoid", "sin", "sqrt", "tanh"];

vectorised! {
    fn run(name: &str, values: &[f32], out: &mut [f32]) {
        macro_rules! each {
            (|$x:ident| $result:expr) => {
                for (out, &value) in out.iter_mut().zip(values) {
                    let $x = f64::from(value);
                    *out = $result as f32;
                }
            };
        }
        match name {
            "cos" => each!(|x| cos(x)),
            "erf" => erf(values, out),
            "exp" => each!(|x| exp(x)),
            "log" => each!(|x| log(x)),
            "sigmoid" => each!(|x| (1.0 / (exp(-x) + 1.0))),
            "sin" => each!(|x| sin(x)),
            "sqrt" => each!(|x| x.sqrt()),
            "tanh" => each!(|x| tanh(x)),
            _ => unreachable!("the name was checked"),
        }
    }
}

/// Fills `out` with the function `name` of each value. It must be one of the `NAMES`.
pub fn apply(name: &str, values: &[f32], out: &mut [f32], threads: usize) {
    let jobs = values.chunks(PIECE).zip(out.chunks_mut(PIECE)).collect();
    let cycles = 3 * values.len();
    team::for_each(threads, cycles, jobs, |(): &mut (), (values, out)| {
        run(name, values, out)
    });
}
