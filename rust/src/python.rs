//! The Python bindings. Every call releases the GIL, and those that take a list use all cores.

use crate::chunk::{row_digest, Worker};
use crate::{frame, parallel, passages};
use blake3::Hash;
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyBytes;
use std::cell::RefCell;
use std::collections::HashSet;

pub(crate) type Buffer = PyBuffer<u8>;

/// A thread that decodes keeps its buffers for the next chunk, unless they grew past this.
const KEPT_SCRATCH: usize = 2 << 20;

/// Raises `ValueError` with `message` unless the condition holds.
pub(crate) fn require(holds: bool, message: &'static str) -> PyResult<()> {
    holds
        .then_some(())
        .ok_or_else(|| PyValueError::new_err(message))
}

/// A buffer's bytes, to read or to write, usable without the GIL.
enum Bytes<'a> {
    Read(&'a [u8]),
    Write(&'a mut [u8]),
}

/// Returns a buffer's bytes without copying. It must be contiguous, and writable if `write`.
fn borrow(buffer: &Buffer, write: bool) -> PyResult<Bytes<'_>> {
    require(buffer.is_c_contiguous(), "the buffer is not contiguous")?;
    require(!write || !buffer.readonly(), "the buffer is read-only")?;
    let length = buffer.len_bytes();
    let start = match length {
        0 => std::ptr::dangling_mut(),
        _ => buffer.buf_ptr().cast::<u8>(),
    };
    // SAFETY: the exporter keeps this contiguous memory alive and in place for as long as
    // `buffer` is held. Python has no borrow checker, so the callers in `polstore.store` promise
    // that no buffer changes during a call and that outputs overlap nothing. Copying instead
    // would double the memory traffic of a commit.
    Ok(unsafe {
        match write {
            true => Bytes::Write(std::slice::from_raw_parts_mut(start, length)),
            false => Bytes::Read(std::slice::from_raw_parts(start, length)),
        }
    })
}

pub(crate) fn input(buffer: &Buffer) -> PyResult<&[u8]> {
    match borrow(buffer, false)? {
        Bytes::Read(bytes) => Ok(bytes),
        Bytes::Write(bytes) => Ok(bytes),
    }
}

pub(crate) fn output(buffer: &Buffer) -> PyResult<&mut [u8]> {
    match borrow(buffer, true)? {
        Bytes::Write(bytes) => Ok(bytes),
        Bytes::Read(_) => unreachable!("borrowed for writing"),
    }
}

fn check_size(length: usize, size: usize) -> PyResult<()> {
    require(
        length <= size && size <= frame::MAX_CONTENT,
        "bad chunk size",
    )
}

fn parse(digest: &str) -> PyResult<Hash> {
    Hash::from_hex(digest).map_err(|error| PyValueError::new_err(error.to_string()))
}

/// Digests of chunks that need not be encoded again.
#[pyclass(frozen)]
struct Known(HashSet<Hash>);

#[pymethods]
impl Known {
    #[new]
    fn new(digests: Vec<String>) -> PyResult<Self> {
        let parsed = digests.iter().map(|digest| parse(digest));
        Ok(Self(parsed.collect::<PyResult<_>>()?))
    }
}

#[pyfunction]
fn digest(py: Python, chunks: Vec<(Buffer, usize)>) -> PyResult<Vec<String>> {
    let mut jobs = Vec::new();
    for (data, size) in &chunks {
        check_size(data.len_bytes(), *size)?;
        jobs.push((input(data)?, *size));
    }
    let bytes = jobs.iter().map(|job| job.1).sum();
    Ok(py.detach(|| {
        parallel::map(jobs, bytes, |worker: &mut Worker, (data, size)| {
            worker.digest(data, size).to_string()
        })
    }))
}

#[pyfunction]
fn encode(
    py: Python,
    chunks: Vec<(Buffer, usize, u8)>,
    arena: Buffer,
    known: &Known,
) -> PyResult<Vec<(String, usize, usize)>> {
    let (mut jobs, mut free, mut start) = (Vec::new(), output(&arena)?, 0);
    for (data, size, width) in &chunks {
        check_size(data.len_bytes(), *size)?;
        require(*width > 0, "elements have no width")?;
        let room = size + frame::HEADER;
        require(room <= free.len(), "the arena is too small")?;
        let (out, rest) = free.split_at_mut(room);
        jobs.push((input(data)?, *size, *width, out, start));
        (free, start) = (rest, start + room);
    }
    Ok(py.detach(|| {
        parallel::map(jobs, start, |worker: &mut Worker, job| {
            let (data, size, width, out, start) = job;
            let (digest, length) = worker.encode(data, size, width, out, |d| known.0.contains(d));
            (digest.to_string(), start, start + length)
        })
    }))
}

#[pyfunction]
fn decode(
    py: Python,
    frame: Buffer,
    digest: &str,
    size: usize,
    out: Buffer,
) -> PyResult<Option<&'static str>> {
    thread_local!(static WORKER: RefCell<Worker> = RefCell::default());
    check_size(out.len_bytes(), size)?;
    let (frame, digest, out) = (input(&frame)?, parse(digest)?, output(&out)?);
    Ok(py.detach(|| {
        let mut worker = WORKER.take();
        let problem = worker.decode(frame, &digest, size, out).err();
        if size <= KEPT_SCRATCH {
            WORKER.set(worker);
        }
        problem
    }))
}

#[pyfunction]
fn digest_rows(py: Python, columns: Vec<(Vec<u8>, Buffer)>, rows: usize) -> PyResult<Py<PyBytes>> {
    let mut cells = Vec::new();
    for (tag, data) in &columns {
        require(rows > 0 && data.len_bytes() % rows == 0, "uneven rows")?;
        cells.push((&tag[..], input(data)?, data.len_bytes() / rows));
    }
    let bytes = cells.iter().map(|cell| cell.1.len()).sum();
    let digests = py.detach(|| {
        parallel::map((0..rows).collect(), bytes, |(): &mut (), row| {
            let cells = cells.iter();
            *row_digest(cells.map(|&(tag, data, n)| (tag, &data[row * n..][..n]))).as_bytes()
        })
    });
    Ok(PyBytes::new(py, digests.as_flattened()).unbind())
}

/// Passages of tokens to look for.
#[pyclass(frozen)]
struct Passages(passages::Passages);

type Match = (usize, usize, usize, usize, usize);

#[pymethods]
impl Passages {
    #[new]
    fn new(passages: Vec<Vec<i64>>, window: usize) -> PyResult<Self> {
        require(window > 0, "an empty window")?;
        Ok(Self(passages::Passages::new(passages, window)))
    }

    fn search(&self, py: Python, data: Buffer, width: usize, row: usize) -> PyResult<Vec<Match>> {
        let (bytes, row_bytes) = (input(&data)?, width * row);
        require([1, 2, 4, 8].contains(&width) && row > 0, "no such rows")?;
        let rows_in_job = ((1 << 18) / row_bytes).max(1);
        let jobs = bytes.chunks(rows_in_job * row_bytes).enumerate().collect();
        let found = py.detach(|| {
            parallel::map(
                jobs,
                bytes.len(),
                |tokens: &mut Vec<i64>, (job, part): (usize, &[u8])| {
                    let mut found = Vec::new();
                    for (at, each) in part.chunks(row_bytes).enumerate() {
                        passages::widen(each, width, tokens);
                        self.0.search(tokens, job * rows_in_job + at, &mut found);
                    }
                    found
                },
            )
        });
        let fields = |m: passages::Match| (m.passage, m.in_passage, m.row, m.in_row, m.length);
        Ok(found.into_iter().flatten().map(fields).collect())
    }
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{decode, digest, digest_rows, encode, Known, Passages};
    #[pymodule_export]
    use crate::arithmetic::python::{
        adam_step, apply, convolve, convolve_to_input, convolve_to_weights, multiply, total,
        uniform,
    };
}
