"""Recognises the table of positions that many transformers compute in their constructor."""

from itertools import product

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# An angle in float32 is off by about this much of itself.
_ROUNDING = 1e-6
_BASES = (1e2, 1e3, 1e4, 1e5, 5e5, 1e6)


def _matches(sines: Floats, cosines: Floats, frequencies: Floats) -> bool:
    """Whether both hold those waves of the row's number times each frequency, up to rounding."""
    rows = np.arange(len(sines))[:, None]
    allowed = _ROUNDING * (1 + rows)
    # The second row is tried alone first, since it rules most tensors out.
    for part in (slice(1, 2), slice(None)):
        angles = rows[part] * frequencies
        for given, wave in ((sines, np.sin), (cosines, np.cos)):
            if not (np.abs(given[part] - wave(angles)) <= allowed[part]).all():
                return False
    return True


def is_table(tensor: Floats) -> bool:
    """Whether each row holds the sines and cosines of its number at falling frequencies.

    They may alternate, or fill one half of the row each.
    """
    table = tensor.squeeze()
    if table.ndim != 2 or table.shape[1] % 2 or table.shape[1] < 4:
        return False
    half = table.shape[1] // 2
    left, right = table[:, :half], table[:, half:]
    arrangements = [(table[:, 0::2], table[:, 1::2]), (left, right), (right, left)]
    for base, end in product(_BASES, (half, half - 1)):
        frequencies = base ** -(np.arange(half) / end)
        if any(_matches(sines, cosines, frequencies) for sines, cosines in arrangements):
            return True
    return False
