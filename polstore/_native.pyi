from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_Bytes = bytes | bytearray | memoryview | NDArray[np.uint8]

class Known:
    """Digests of chunks that need not be encoded again."""

    def __new__(cls, digests: Sequence[str]) -> Known: ...

def digest(chunks: Sequence[tuple[_Bytes, int]]) -> list[str]:
    """The digest of each (data, size), with the data padded by zeros to that size."""

def encode(
    chunks: Sequence[tuple[_Bytes, int, int]], arena: _Bytes, known: Known
) -> list[tuple[str, int, int]]:
    """Encode each (data, size, element width) and return (digest, start, end) of its frame.

    The arena needs size + 16 bytes for each chunk. A known chunk gets an empty frame.
    """

def decode(frame: _Bytes, digest: str, size: int, out: _Bytes) -> str | None:
    """Fill `out` with the start of a chunk of `size` bytes. Returns what is wrong, if anything."""

class Passages:
    """Passages of tokens. A match has a quarter of its passage, and all or 8 of its tokens. At
    either end of a row `window` tokens are enough."""

    def __init__(self, passages: Sequence[Sequence[int]], window: int) -> None: ...
    def search(self, data: _Bytes, width: int, row: int) -> list[tuple[int, int, int, int, int]]:
        """In rows of `row` tokens of `width` bytes. Each match is the passage, the place in it, the
        row, the place in that, and the length."""

def digest_rows(columns: Sequence[tuple[bytes, _Bytes]], rows: int) -> bytes:
    """32 bytes for each row of the (tag, data) columns, whatever the order of the columns."""

# The fast path of portable arithmetic. Buffers hold float32, and rounded weights float64.

_Strided = tuple[_Bytes, Sequence[int]]
_Geometry = tuple[int, int, int, Sequence[Sequence[int]]]

def multiply(
    left: _Strided, right: _Strided, out: _Bytes, sizes: Sequence[int], adds: bool, threads: int
) -> None:
    """A stack of products with those (rows, terms, columns)."""

def total(
    values: _Bytes, factors: _Bytes | None, shape: Sequence[int], out: _Bytes, threads: int
) -> None:
    """Sums over the first and the last of three axes."""

def apply(name: str, values: _Bytes, out: _Bytes, threads: int) -> None: ...
def uniform(key: int, out: _Bytes, threads: int) -> None: ...
def adam_step(state: Sequence[_Bytes], rates: Sequence[float], threads: int) -> None:
    """The state is the weights, their gradients and the two moments."""

def convolve(
    geometry: _Geometry, images: _Bytes, weights: _Bytes, out: _Bytes, threads: int
) -> bool:
    """False if a value was not finite, which leaves `out` undefined. So do the next two."""

def convolve_to_input(
    geometry: _Geometry, gradients: _Bytes, weights: _Bytes, out: _Bytes, threads: int
) -> bool: ...
def convolve_to_weights(
    geometry: _Geometry, images: _Bytes, gradients: _Bytes, block: int, out: _Bytes, threads: int
) -> bool: ...
