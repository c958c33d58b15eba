"""Checks that a run trained on every batch in turn, and skipped none by choice."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from polstore.proof import data
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.standard import Departs
from polstore.standard.method import batches_in

# Batches in no seeded order must all be read, which is done up to this size.
_CHOSEN_BYTES = 256 << 20


class _Fed(NamedTuple):
    step: int
    fed: d.Fed


def _skipped(step: int) -> Departs:
    return Departs(f"it skips or repeats batches at step {step}")


def _ends_of_seeded(proof: Proof, batches: Sequence[_Fed]) -> set[int]:
    """Return the steps that end an epoch, for one rank's batches in a dataset's seeded order.

    Raise `Departs` unless they follow that order. Only an epoch's last batch may be short, or be
    dropped.
    """
    first = batches[0].fed.batch
    assert first.source is not None
    dataset = first.source.dataset
    size = first.rows
    length = proof.datasets[dataset].rows // proof.header.ranks
    ends: set[int] = set()
    epoch = 0
    offset = 0
    for step, each in batches:
        source = each.batch.source
        rows = each.batch.rows
        if source == d.Ordered(dataset, epoch + 1, 0) and length - offset < size:
            epoch += 1
            offset = 0
        if source != d.Ordered(dataset, epoch, offset):
            raise _skipped(step)
        if rows != min(size, length - offset):
            raise Departs(f"its batches change their size at step {step}")
        offset += rows
        if length - offset < size:
            ends.add(step)
    return ends


def _ends_of_loaded(batches: Sequence[_Fed]) -> set[int]:
    """Return the steps that end an epoch, for one rank's batches from a script's loader.

    Raise `Departs` unless they follow the loader's order, in epochs that are equally long but for
    the last.
    """
    first = batches[0].fed.batch.loaded
    assert first is not None
    ends: set[int] = set()
    epoch = 0
    place = 0
    length = None
    for position, (step, each) in enumerate(batches):
        loaded = each.batch.loaded
        if loaded and place and (loaded.epoch, loaded.place) == (epoch + 1, 0):
            if length not in (None, place):
                raise _skipped(step)
            ends.add(batches[position - 1].step)
            length = place
            epoch += 1
            place = 0
        if loaded != d.Loaded(first.loader, epoch, place, first.picks):
            raise _skipped(step)
        place += 1
    return ends


def _ends_of_chosen(
    batches: Sequence[_Fed], fetched: Batches, own: data.LocalRows | None
) -> set[int]:
    """Return the steps that end an epoch, for batches in an order that the prover chose.

    Raise `Departs` unless they make up whole epochs of the auditor's rows. Nothing else shows that
    no batch was skipped.
    """
    remedy = "The prover can train on `run.batches`"
    if own is None:
        raise Departs(f"only --data can show that it skipped no batch. {remedy}")
    if sum(each.batch.nbytes for _, each in batches) > _CHOSEN_BYTES:
        raise Departs(f"its batches are in no seeded order, and too many to read. {remedy}")
    epoch = Counter(data.each_row(own.table))
    size = batches[0].fed.batch.rows
    ends: set[int] = set()
    left = Counter[bytes]()
    remaining = 0
    for step, each in batches:
        if not remaining:
            left = epoch.copy()
            remaining = epoch.total()
        if not each.batch.rows or each.batch.rows != min(size, remaining):
            raise Departs(f"step {step} is not fed the next whole batch of your --data. {remedy}")
        rows = data.each_row(fetched.row_table(each) or data.row_digests(fetched.fetch(each)))
        left.subtract(rows)
        if any(left[row] < 0 for row in rows):
            raise _skipped(step)
        remaining -= len(rows)
        if not remaining:
            ends.add(step)
    if remaining:
        raise Departs(f"its last epoch has only rows that the prover chose. {remedy}")
    return ends


def require_every_batch(
    proof: Proof, steps: Sequence[d.Step], fetched: Batches, own: data.LocalRows | None
) -> int:
    """Raise `Departs` unless the run took every batch in turn, and return how many batches a full
    step has on each rank. Only an epoch's last step may have fewer."""
    by_rank = defaultdict[int, list[_Fed]](list)
    for number, step in enumerate(steps):
        for parts in batches_in(step):
            by_rank[parts[0].rank].append(_Fed(number, parts[0]))
    first = steps[0].fed[0].batch
    ends = {len(steps) - 1}
    if not (first.loaded or isinstance(first.source, d.Ordered)):
        together = [_Fed(number, each) for number, step in enumerate(steps) for each in step.fed]
        ends |= _ends_of_chosen(together, fetched, own)
    counts = Counter(each.step for each in by_rank[0])
    for rank in range(proof.header.ranks):
        batches = by_rank[rank]
        if not batches or Counter(each.step for each in batches) != counts:
            raise Departs("its ranks do not take equally many batches")
        if batches[0].fed.batch.loaded and first.loaded:
            ends |= _ends_of_loaded(batches)
        elif isinstance(first.source, d.Ordered):
            if batches[0].fed.batch.source != first.source:
                raise _skipped(0)
            ends |= _ends_of_seeded(proof, batches)
        elif first.loaded:
            raise _skipped(0)
    for number, count in counts.items():
        if count > counts[0] or (count < counts[0] and number not in ends):
            raise Departs(f"step {number} takes another number of batches than the first")
    return counts[0]
