"""Groups intervals into runs, each of which can be replayed from a checkpoint in the store."""

from collections.abc import Iterable
from contextlib import suppress

from polstore.proof.reader import Proof, Withheld


def _is_here(proof: Proof, index: int) -> bool:
    """Whether the checkpoint at which an interval starts is kept, or has been revealed."""
    with suppress(Withheld):
        return proof.links[index].kept or bool(proof.checkpoint(proof.links[index]))
    return False


def contiguous(indices: Iterable[int]) -> list[range]:
    """Return the indices in order, as ranges of consecutive numbers."""
    runs: list[range] = []
    for index in sorted(indices):
        if runs and runs[-1].stop == index:
            runs[-1] = range(runs[-1].start, index + 1)
        else:
            runs.append(range(index, index + 1))
    return runs


def runs_for(proof: Proof, chosen: Iterable[int]) -> list[list[int]]:
    """Return the runs of consecutive intervals to replay in order to check the chosen ones. Each
    run starts from a checkpoint in the store, and regenerates withheld ones on its way."""
    found: list[list[int]] = []
    for index in sorted(chosen):
        reached = found[-1][-1] + 1 if found else -1
        start = next(i for i in range(index, -1, -1) if i == reached or _is_here(proof, i))
        if start != reached or _is_here(proof, start):
            found.append([])
        found[-1] += range(start, index + 1)
    return found
