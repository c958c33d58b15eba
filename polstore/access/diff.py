"""Finds the first step at which two runs differ, from their proofs alone. Nothing is replayed."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, Literal, NamedTuple

from msgspec import field

from polstore.overview.differences import looks_like, named
from polstore.proof import checksums
from polstore.proof import documents as d
from polstore.proof.reader import Proof, Withheld
from polstore.replay.notes import Fields

Cause = Literal["start", "batch", "setting", "recipe", "seed", "arithmetic", "length", "unknown"]
# Words in the names of the operators that draw random numbers.
_DRAWS = ("dropout", "bernoulli", "rand", "normal", "uniform", "multinomial")


class Parting(Fields, kw_only=True):
    """Where two runs first differ, and why. `cause` is None if they are equal.

    `step` counts the steps taken when the difference is first seen. Without a checksum for each
    step, it may have arisen in any step after `last_equal`.
    """

    cause: Cause | None = None
    step: int | None = None
    last_equal: int | None = None
    tensors: list[str] = field(default_factory=list)
    words: str = ""


class _Step(NamedTuple):
    """One logged step, with the checksums of its tensors if the run kept them."""

    proof: Proof
    step: d.Step
    environment: d.Environment
    sums: Mapping[str, int]

    @property
    def batches(self) -> list[Any]:
        return [(each.batch.digest, each.batch.scalars) for each in self.step.fed]

    @property
    def settings(self) -> dict[str, Any]:
        """The step's hyperparameters, under the names that a message gives them."""
        assert self.proof.recipe is not None
        found: dict[str, Any] = {}
        if self.step.passes:  # A trace has these in its graph.
            clips = (op for op in self.step.operations if isinstance(op, d.Clip))
            found["the GradScaler's scale"] = self.step.scale
            found["each loss's factor"] = [each.factor for each in self.step.passes]
            found["clipping"] = [(clip.limit, clip.norm) for clip in clips]
        for op in self.step.operations:
            if isinstance(op, d.Update):
                optimizer = self.proof.recipe.optimizers[op.optimizer]
                for at, (group, changed) in enumerate(
                    zip(optimizer.groups, op.settings, strict=False)
                ):
                    whose = f"{optimizer.kind}, group {at}"
                    found |= {f"{k} of {whose}": v for k, v in (group.settings | changed).items()}
        return found

    @property
    def graphs(self) -> list[d.Graph]:
        return [self.proof.graphs[index] for index in self.step.graphs]

    @property
    def numbers(self) -> list[Any]:
        """The numbers that were logged with each of the step's traces."""
        return [each.numbers for each in self.step.traces]

    @property
    def seeds(self) -> tuple[Any, ...] | None:
        """All that the step's random draws derive from, or None if it draws nothing."""
        operators = (node.op for graph in self.graphs for node in graph.nodes)
        if not any(op == "seed" or any(word in op for word in _DRAWS) for op in operators):
            return None
        header = self.proof.header
        return header.signer, header.nonce, [each.seed for each in self.step.passes]


def _steps(proof: Proof) -> Iterator[_Step]:
    """Yield each step of the proof. Yield nothing if it lacks a recipe or any log."""
    if not (proof.recipe and proof.has_logs):
        return
    for log in proof.logs():
        sums = checksums.read(proof.store, log) or [{}] * len(log.steps)
        for step, own in zip(log.steps, sums, strict=True):
            yield _Step(proof, step, log.environment, own)


def _differing_tensors(a: Proof, b: Proof, ours: d.Link, theirs: d.Link) -> list[str] | None:
    """Return the tensors in which two checkpoints differ, or None if there are none.

    The list is empty if the checkpoints' digests differ but one of them was withheld.
    """
    if ours.state == theirs.state:
        return None
    try:
        first = a.checkpoint(ours).arrays
        second = b.checkpoint(theirs).arrays
    except Withheld:
        return []
    return [key for key in {**first, **second} if first.get(key) != second.get(key)] or None


def _certain_cause(ours: _Step, theirs: _Step) -> tuple[Cause, str] | None:
    """Return a difference in two steps' batches or settings, or None. It counts even if the weights
    stayed equal."""
    are_alike = bool(ours.proof.script) == bool(theirs.proof.script)
    if are_alike and ours.batches != theirs.batches:
        return "batch", "they were fed different batches"
    first = ours.settings
    second = theirs.settings
    for name, value in first.items():
        if second.get(name, value) != value:
            return "setting", f"{name} is {value} in the first, and {second[name]} in the second"
    return None


def _possible_cause(ours: _Step, theirs: _Step) -> tuple[Cause, str] | None:
    """Return a difference between two steps that counts only if their states then differ, or None.
    Two different graphs, for example, may compute the same."""
    if ours.graphs != theirs.graphs or ours.settings.keys() != theirs.settings.keys():
        return "recipe", "the steps computed different things, as `show --graph` prints them"
    if ours.numbers != theirs.numbers:
        return "setting", "their traces were given different numbers"
    if ours.seeds != theirs.seeds:
        return "seed", "their random draws have different seeds"
    if ours.batches != theirs.batches:
        return "unknown", "only one of them is a script's, so their batches cannot be compared"
    return None


def _arithmetic_cause(ours: _Step, theirs: _Step) -> tuple[Cause, str]:
    """Return the cause for two steps that were logged alike, with any hint of what differed."""
    words = "the start, the batches and the settings were equal, so only the arithmetic differed"
    for name in ours.environment.__struct_fields__:
        first = getattr(ours.environment, name)
        second = getattr(theirs.environment, name)
        if first != second:
            return "arithmetic", f"{words}. They also differ in {name}: {first} and {second}"
    if checksums.differing(ours.sums, theirs.sums):
        words += f". What the difference shows: {looks_like(ours.sums, theirs.sums)}"
    return "arithmetic", words


def _parting(why: tuple[Cause, str], step: int, last_equal: int, tensors: list[str]) -> Parting:
    """Return the result for runs that were equal at `last_equal` and differ at `step`."""
    where = (
        f"in step {step:,}"
        if last_equal == step - 1
        else f"between steps {last_equal:,} and {step:,}"
    )
    which = f", in {named(tensors)}" if tensors else ""
    cause, reason = why
    words = f"The runs part {where}{which}: {reason}."
    return Parting(cause=cause, step=step, last_equal=last_equal, tensors=tensors, words=words)


def _sources(proof: Proof) -> dict[str, bytes]:
    return {name: file.content for name, file in proof.source.files.items()}


def _trainers_cause(a: Proof, b: Proof) -> tuple[Cause, str]:
    """Return the cause for runs with no steps to compare, from how their trainers were started."""
    ours = a.trainer
    theirs = b.trainer
    if not (ours and theirs):
        return "unknown", "a proof that logs no steps does not show why"
    if [each.listing for each in ours.inputs] != [each.listing for each in theirs.inputs]:
        return "batch", "their trainers had different inputs"
    if (ours.command, ours.environment) != (theirs.command, theirs.environment):
        return "setting", "their commands or variables differ"
    if _sources(a) != _sources(b):
        return "recipe", "their sources differ"
    if (a.header.signer, ours) != (b.header.signer, theirs):
        return "seed", "their trainers were given different seeds"
    return "arithmetic", "the trainers were started alike, so only the arithmetic differed"


def compare(a: Proof, b: Proof) -> Parting:
    """Return where two runs first differ.

    They are compared after each step for which both have checksums, and at each step where both
    have a checkpoint.
    """
    first = {link.step: link for link in a.links}
    second = {link.step: link for link in b.links}
    begin = a.links[0].step
    end = min(a.step, b.step)
    keys = _differing_tensors(a, b, first[begin], second[begin]) if begin in second else None
    if keys is not None:
        which = f", in {named(keys)}" if keys else ""
        words = f"The runs have different starts{which}."
        return Parting(cause="start", step=begin, tensors=keys, words=words)
    pairs: Iterator[tuple[_Step, _Step]] = iter(())
    if begin in second:
        theirs = islice(_steps(b), begin - b.links[0].step, None)
        pairs = zip(_steps(a), theirs, strict=False)
    last_equal = begin
    # A difference since the last equal state, which is blamed if the next state differs.
    suspect = None
    numbers: Sequence[int]
    if a.recipe and b.recipe:
        numbers = range(begin + 1, end + 1)
    else:
        numbers = sorted(step for step in first.keys() & second.keys() if step > begin)
    for number in numbers:
        pair = next(pairs, None)
        keys = None
        if pair:
            keys = checksums.differing(pair[0].sums, pair[1].sums) or None
            if why := _certain_cause(*pair):
                return _parting(why, number, number - 1, keys or [])
            suspect = suspect or _possible_cause(*pair)
        is_compared = bool(pair and pair[0].sums and pair[1].sums)
        if keys is None and number in first and number in second:
            keys = _differing_tensors(a, b, first[number], second[number])
            is_compared = True
        if keys is not None:
            why = suspect or (_arithmetic_cause(*pair) if pair else _trainers_cause(a, b))
            return _parting(why, number, last_equal, keys)
        if is_compared:
            last_equal = number
            suspect = None
    if a.step == b.step == last_equal:
        return Parting(last_equal=last_equal, words=f"The runs are equal in all {end:,} steps.")
    words = (
        f"The runs are equal up to step {last_equal:,}. They have {a.step:,} and {b.step:,} steps."
    )
    return Parting(cause="length", last_equal=last_equal, words=words)
