"""Recognises the table of positions that many transformers compute in their constructor."""

import numpy as np
from numpy.typing import NDArray

# An angle in float32 is off by about this much of itself.
_ROUNDING = 1e-6
_BASES = (1e2, 1e3, 1e4, 1e5, 5e5, 1e6)


def is_table(tensor: NDArray[np.float64]) -> bool:
    """Sines and cosines of the row's number at falling frequencies, in turn or in two halves."""
    table = tensor.squeeze()
    if table.ndim != 2 or table.shape[1] % 2 or table.shape[1] < 4:
        return False
    rows = np.arange(len(table))[:, None]
    half = table.shape[1] // 2
    pairs = [(table[:, 0::2], table[:, 1::2]), (table[:, :half], table[:, half:])]
    allowed = _ROUNDING * (1 + rows)
    for frequencies in (
        base ** -(np.arange(half) / end) for base in _BASES for end in (half, half - 1)
    ):
        for sines, cosines in (*pairs, pairs[1][::-1]):
            waves = ((sines, np.sin), (cosines, np.cos))
            # The second row rules most out.
            if all(
                (np.abs(given[part] - wave(rows[part] * frequencies)) <= allowed[part]).all()
                for part in (slice(1, 2), slice(None))
                for given, wave in waves
            ):
                return True
    return False
