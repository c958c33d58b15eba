//! The bindings of the fast path. `polstore/arithmetic/fast.py` works out the sizes, and a wrong
//! one fails a bounds check.

use super::convolution::Convolution;
use super::planes::{Axis, Planes};
use super::product::Matrices;
use super::{adam, draws, elementary, product, sum};
use crate::python::{input, output, require, Buffer};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

fn numbers<T: bytemuck::Pod>(buffer: &Buffer) -> PyResult<&[T]> {
    bytemuck::try_cast_slice(input(buffer)?)
        .map_err(|error| PyValueError::new_err(error.to_string()))
}

fn results(buffer: &Buffer) -> PyResult<&mut [f32]> {
    bytemuck::try_cast_slice_mut(output(buffer)?)
        .map_err(|error| PyValueError::new_err(error.to_string()))
}

type Strided = (Buffer, [usize; 3]);

fn matrices((buffer, strides): &Strided) -> PyResult<Matrices<'_>> {
    let (values, strides) = (numbers(buffer)?, *strides);
    Ok(Matrices { values, strides })
}

/// The groups, one group's channels in and out, and the two axes.
type Geometry = (usize, usize, usize, [[usize; 6]; 2]);

fn convolution((groups, inputs, outputs, axes): Geometry) -> Convolution {
    let [down, across] = axes.map(|[input, output, taps, stride, padding, dilation]| Axis {
        input,
        output,
        taps,
        stride,
        padding,
        dilation,
    });
    let planes = Planes::new(down, across);
    Convolution {
        groups,
        inputs,
        outputs,
        planes,
    }
}

#[pyfunction]
pub fn multiply(
    py: Python,
    left: Strided,
    right: Strided,
    out: Buffer,
    sizes: [usize; 3],
    adds: bool,
    threads: usize,
) -> PyResult<()> {
    let (left, right, out) = (matrices(&left)?, matrices(&right)?, results(&out)?);
    py.detach(|| product::multiply(left, right, out, sizes, adds, threads));
    Ok(())
}

#[pyfunction]
pub fn total(
    py: Python,
    values: Buffer,
    factors: Option<Buffer>,
    shape: [usize; 3],
    out: Buffer,
    threads: usize,
) -> PyResult<()> {
    let (values, out) = (numbers(&values)?, results(&out)?);
    let factors = factors.as_ref().map(numbers).transpose()?;
    py.detach(|| {
        sum::sum(
            sum::Terms {
                values,
                factors,
                shape,
            },
            out,
            threads,
        )
    });
    Ok(())
}

#[pyfunction]
pub fn apply(py: Python, name: &str, values: Buffer, out: Buffer, threads: usize) -> PyResult<()> {
    require(elementary::NAMES.contains(&name), "no such function")?;
    let (values, out) = (numbers(&values)?, results(&out)?);
    py.detach(|| elementary::apply(name, values, out, threads));
    Ok(())
}

#[pyfunction]
pub fn uniform(py: Python, key: u64, out: Buffer, threads: usize) -> PyResult<()> {
    let out = results(&out)?;
    py.detach(|| draws::uniform(key, out, threads));
    Ok(())
}

#[pyfunction]
pub fn adam_step(
    py: Python,
    state: [Buffer; 4],
    rates: adam::Rates,
    threads: usize,
) -> PyResult<()> {
    let state = adam::State {
        weights: results(&state[0])?,
        gradients: numbers(&state[1])?,
        means: results(&state[2])?,
        squares: results(&state[3])?,
    };
    py.detach(|| adam::update(state, rates, threads));
    Ok(())
}

#[pyfunction]
pub fn convolve(
    py: Python,
    geometry: Geometry,
    images: Buffer,
    weights: Buffer,
    out: Buffer,
    threads: usize,
) -> PyResult<bool> {
    let (images, weights, out) = (numbers(&images)?, numbers(&weights)?, results(&out)?);
    Ok(py.detach(|| convolution(geometry).forward(images, weights, out, threads)))
}

#[pyfunction]
pub fn convolve_to_input(
    py: Python,
    geometry: Geometry,
    gradients: Buffer,
    weights: Buffer,
    out: Buffer,
    threads: usize,
) -> PyResult<bool> {
    let (gradients, weights, out) = (numbers(&gradients)?, numbers(&weights)?, results(&out)?);
    Ok(py.detach(|| convolution(geometry).to_input(gradients, weights, out, threads)))
}

#[pyfunction]
pub fn convolve_to_weights(
    py: Python,
    geometry: Geometry,
    images: Buffer,
    gradients: Buffer,
    block: usize,
    out: Buffer,
    threads: usize,
) -> PyResult<bool> {
    let (images, gradients, out) = (numbers(&images)?, numbers(&gradients)?, results(&out)?);
    Ok(py.detach(|| convolution(geometry).to_weights(images, gradients, block, out, threads)))
}
