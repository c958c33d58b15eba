"""The four distances between two sets of weights that the 2021 paper uses."""

import math
from collections.abc import Iterator

from torch import Tensor

from polstore.recipe.state.tensors import slices


def distances(pairs: Iterator[tuple[Tensor, Tensor]]) -> dict[str, float]:
    """Return the l1, l2, linf and cosine distances between the first tensors of all pairs and the
    second ones, each side taken as one vector."""
    l1 = squares = largest = dot = left = right = 0.0
    for pair in pairs:
        for a, b in slices(*pair):
            gap = (a - b).abs()
            l1 += float(gap.sum())
            squares += float(gap.square().sum())
            largest = max(largest, float(gap.max()))
            dot += float(a @ b)
            left += float(a @ a)
            right += float(b @ b)
    cosine = max(1 - dot / math.sqrt(left * right), 0.0) if left * right > 0 else float(l1 > 0)
    return {"l1": l1, "l2": math.sqrt(squares), "linf": largest, "cosine": cosine}
