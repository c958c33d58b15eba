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

def digest_rows(columns: Sequence[tuple[bytes, _Bytes]], rows: int) -> bytes:
    """32 bytes for each row of the (tag, data) columns, whatever the order of the columns."""
