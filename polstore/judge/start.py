"""Checks where a proof's first checkpoint came from.

Each tensor must be one of these:

- what the constructor gives from the signer's seed, or what the script makes;
- equal to the end of the parent, or to an earlier checkpoint of a parent that was replayed whole;
- equal to one in a `--base`, under any name, or its first rows, or with its mean as further rows;
- a constant, a count, a mask, or a few values set by hand;
- statistically fresh: it passes a Kolmogorov-Smirnov test against the usual schemes, at 1e-4
  divided among the tensors, and its top singular values are no larger than those of its shuffles.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from torch import Tensor

from polstore import limits
from polstore.errors import Inconclusive, PolstoreError, Rejected, first_line
from polstore.judge.description import tensors
from polstore.judge.description.reading import OTHER_STATE, SET_BY_HAND, Reading
from polstore.judge.description.recipe import Fixed
from polstore.judge.description.tensors import PATTERNS, Account, Item, Origin, Shelf
from polstore.judge.evidence import How, StartExplained
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.kernels import portable
from polstore.recipe.start import constructor, statistics
from polstore.recipe.state.naming import Naming
from polstore.recipe.state.tensors import (
    CPU,
    as_numbers,
    from_raw,
    read_tensor,
    to_raw,
    torch_dtype,
)
from polstore.store.arrays import Array, Raw, holds, lazy, make_arrays
from polstore.store.canonical import encode
from polstore.store.dtypes import DTYPES

# The chance that an honest start fails the KS test, over all its tensors.
SIGNIFICANCE = 1e-4
# A trained tensor with more values than this cannot count as set by hand.
_SMALL_PARAMETER = 64
_REMEDY = (
    "If it comes from a published model, give that with --base. If from earlier training, the "
    "prover must record with parent=. If it is fresh or was resized, with polstore.build."
)


def _replaced(key: str) -> Rejected:
    """Return the error for a first tensor that is not what the signer's seed builds."""
    return Rejected(
        f"{key} in the first checkpoint is not what the signer's seed builds. The start was "
        "replaced, or the proof was made under another key and signed again."
    )


def in_order(recipe: d.Recipe, checkpoint: d.Checkpoint) -> dict[str, Array]:
    """Return a checkpoint's tensors without tied twins, in an order that names cannot change."""
    tied = {slot.key for slot in recipe.tensors if slot.same_as}
    keys = sorted(checkpoint.arrays.keys() - tied, key=Naming(recipe).of_key)
    return {key: checkpoint.arrays[key] for key in keys}


def outline(recipe: d.Recipe, first: d.Checkpoint, back: int) -> list[object]:
    """Return all of a start but its tensors' values and the types that the recipe gives."""
    own = {slot.key for slot in recipe.tensors if not slot.resized}
    others = [(k, a.dtype, a.shape) for k, a in in_order(recipe, first).items() if k not in own]
    counts = [(key, first.values[key]) for key in sorted(first.values, key=Naming(recipe).of_key)]
    return [back, others, counts]


def inheritance(parent: Proof, back: int) -> Shelf:
    """Return the tensors that a child may start from: the parent's last state, with the model as it
    was `back` checkpoints earlier."""
    assert parent.recipe is not None
    state = in_order(parent.recipe, parent.checkpoint(parent.links[-1]))
    earlier = parent.checkpoint(parent.links[-1 - back]).arrays
    state |= {key: earlier[key] for key in state if key.startswith("model/")}
    return Shelf(Item.stored(parent.store, key, array) for key, array in state.items())


def earlier_remedy(step: int) -> str:
    return (
        f"It is the parent's checkpoint at step {step}, and not its last. That counts once all of "
        "the parent has been replayed, so audit the parent with --all."
    )


class Start:
    """Explains the tensors of the first checkpoint. Each `from_` method takes those that it
    explains out of `left`. `rounded` says that some were rebuilt only up to rounding."""

    def __init__(self, proof: Proof, fixed: Fixed) -> None:
        self._proof = proof
        self._fixed = fixed
        self._recipe = fixed.recipe
        self._first = proof.checkpoint(proof.links[0])
        self.left = in_order(fixed.recipe, self._first)
        self._how: dict[str, How] = {}
        self.rounded = False
        self._trained_from_seed = 0

    def _explain(self, key: str, how: How) -> None:
        if self.left.pop(key, None) is not None:
            self._how[key] = how

    def _tensor(self, array: Array) -> Tensor:
        return read_tensor(self._proof.store, array)

    def _rebuild(self, program: d.Start) -> dict[str, Tensor]:
        constants = [self._tensor(array) for array in program.constants]
        try:
            header = self._fixed.header
            return constructor.replay(
                program, header.signer, constants, is_portable=bool(header.arithmetic)
            )
        except PolstoreError:
            raise
        except Exception as error:
            raise Inconclusive(f"the start cannot be rebuilt here: {first_line(error)}.") from error

    def from_seed(self) -> None:
        """Explain the tensors that the proof's constructors build under the signer's seed. Raises
        if the first checkpoint holds other values for them."""
        constructor.check(self._fixed.starts, self._recipe)
        if (version := self._fixed.header.arithmetic) and self._fixed.starts:
            portable.require_able(version, CPU)
        trained = {f"model/{name}" for name in self._recipe.trained}
        for program in self._fixed.starts:
            for key, built in self._rebuild(program).items():
                array = self._first.arrays.get(key)
                if array is None or array.shape != tuple(built.shape):
                    raise Rejected(
                        f"the start builds {key}, which the first checkpoint does not hold."
                    )
                built = built.to(torch_dtype(array.dtype))
                if make_arrays({key: to_raw(built)}, array.chunk_bytes)[key] != array:
                    if self._fixed.header.arithmetic:
                        raise _replaced(key)
                    self._require_close(program, key, built, array)
                drawn = not self._is_pattern(array)
                if drawn and key in trained:
                    self._trained_from_seed += math.prod(array.shape)
                self._explain(key, How.SEED if drawn else How.FILL)

    def _require_close(self, program: d.Start, key: str, built: Tensor, array: Array) -> None:
        """Raise unless a rebuilt tensor differs from the stored one only by rounding."""
        ours = as_numbers(built)
        claimed = self._tensor(array)
        theirs = as_numbers(claimed)
        factorises = any(node.op.startswith("aten.linalg_") for node in program.nodes)
        if constructor.is_close(built, claimed):
            self.rounded = True
        elif factorises and (ours - theirs).norm() < ours.norm() / 4:
            raise Inconclusive(
                f"{key} rebuilds from its seed only roughly, as an ill-conditioned orthogonal "
                "draw can. Audit on the prover's kind of machine."
            )
        elif program.generator != constructor.generator():
            raise Inconclusive(
                f"{key} does not rebuild from its seed, but this torch does not draw like the "
                "prover's. Audit with the prover's version."
            )
        else:
            raise _replaced(key)

    def _numbers(self, array: Array) -> statistics.Floats:
        values = as_numbers(self._tensor(array)).numpy()
        return values if "complex" in array.dtype else values.reshape(array.shape)

    def _is_pattern(self, array: Array) -> bool:
        """Whether a tensor is a fill, a count or a mask. Its first few values rule most tensors
        out, with no need to read them whole."""
        count = min(math.prod(array.shape), 16)
        head = lazy(self._proof.store, array).read(0, count * DTYPES[array.dtype].width)
        values = as_numbers(from_raw(Raw.of(array.dtype, (count,), head))).numpy()
        if len(set(values)) > 3 and not statistics.is_pattern(values):
            return False
        return statistics.is_pattern(self._numbers(array))

    def from_description(
        self, reading: Reading, expected: list[object], shelves: Mapping[Origin, Shelf]
    ) -> dict[str, Account]:
        """Explain the tensors that come from a parent or a base, and fills. Returns the accounts of
        the former, which link the run to a source. `expected` is the start's `outline`."""
        with reading:
            with reading.values(OTHER_STATE, self._fixed.names) as values:
                reading.require(encode(values.value()) == encode(expected))
            accounts = tensors.read(reading, SET_BY_HAND, [*self.left.values()], shelves)
        links = {}
        fills: set[Array] = set()
        for (key, array), account in zip([*self.left.items()], accounts, strict=True):
            if account.origin == Origin.COPY and self._begins_as_its_weight(key):
                del self.left[key]
            elif (
                account.origin in shelves and account.array == array and not self._is_pattern(array)
            ):
                self._explain(key, How.PARENT if account.origin == Origin.CHECKPOINT else How.BASE)
                links[key] = account
            elif self._is_pattern(array):
                # Many fills, each with a value of its own, would spell out a model like literals.
                fills.add(array)
                if len(fills) <= limits.literals(self._recipe.weights):
                    is_described = account.array == array and account.origin in (
                        *shelves,
                        *PATTERNS,
                    )
                    reading.attach(SET_BY_HAND, 0 if is_described else array.nbytes)
                    self._explain(key, How.FILL)
        return links

    def from_script(self, made: Sequence[Raw]) -> None:
        """Explain the tensors that the script `made` too. They are matched by their place in the
        model, since their names are the prover's choice."""
        keys = [slot.key for slot in self._recipe.tensors if not slot.same_as]
        if len(made) != len(keys):
            return
        for key, raw in zip(keys, made, strict=True):
            if (array := self.left.get(key)) and raw[:2] == (array.dtype, array.shape):
                is_same = holds(array, raw)
                if is_same or constructor.is_close(from_raw(raw), self._tensor(array)):
                    self.rounded |= not is_same
                    self._explain(key, How.SCRIPT)

    def _begins_as_its_weight(self, key: str) -> bool:
        """Whether this is a traced optimizer's copy of a weight, which that weight explains."""
        index, owner, _ = d.split_optimizer_key(key)
        is_traced = key.startswith("optimizer/") and self._recipe.optimizers[int(index)].traced
        return is_traced and self.left[key] == self._first.arrays.get(f"model/{owner}")

    def _from_statistics(
        self, seed: int, significance: float, *, spectral: bool
    ) -> Mapping[str, str]:
        """Explain what looks freshly drawn. Returns what is wrong with each of the others."""
        rng = np.random.default_rng(seed)
        failures = {}
        shapes = [slot.layout.shape for slot in self._recipe.tensors if len(slot.layout.shape) > 1]
        fans = {fan for shape in shapes for fan in statistics.fans(shape)}
        level = significance / max(len(self.left), 1)
        for key, array in list(self.left.items()):
            values = self._numbers(array)
            if key.startswith("optimizer/"):
                failures[key] = "is not a fresh optimizer's state"
            elif doubt := statistics.doubt(values, fans, level, rng, spectral=spectral):
                failures[key] = doubt
            else:
                self._explain(key, How.STATISTICAL)
        return failures

    def _from_literals(self, reading: Reading, failures: Mapping[str, str], remedy: str) -> None:
        """Explain all that is left as set by hand, like a normalising mean. Raises unless these are
        only a few values, as many as a recipe may spell out."""
        trained = {f"model/{name}" for name in self._recipe.trained}
        sizes = {key: math.prod(array.shape) for key, array in self.left.items()}
        large = [
            key
            for key, size in sizes.items()
            if key.startswith("optimizer/") or (key in trained and size > _SMALL_PARAMETER)
        ]
        if large or sum(sizes.values()) > limits.literals(self._recipe.weights):
            worst = max(large or sizes, key=sizes.__getitem__)
            others = (
                f", and {len(sizes) - 1} more tensors are unexplained" if len(sizes) > 1 else ""
            )
            raise Inconclusive(
                f"the start is unexplained: {worst} {failures[worst]}{others}. {remedy}"
            )
        for key in sizes:
            reading.attach(SET_BY_HAND, self.left[key].nbytes)
            self._explain(key, How.LITERAL)

    def finish(self, reading: Reading, seed: int, remedy: str) -> None:
        """Raise unless what is left looks freshly drawn, or is a few values set by hand. A base
        lacks small buffers that its constructor computes, and those count as set by hand."""
        buffers = (slot for slot in self._recipe.tensors if slot.role != "parameter")
        sizes = [math.prod(slot.layout.shape) for slot in buffers if slot.key in self.left]
        are_few = len(sizes) == len(self.left) and sum(sizes) <= limits.literals(
            self._recipe.weights
        )
        is_a_base = are_few and How.BASE in self._how.values()
        failures = {} if is_a_base else self._from_statistics(seed, SIGNIFICANCE, spectral=True)
        self._from_literals(reading, failures, remedy or _REMEDY)

    def finish_by_the_paper(self, seed: int) -> None:
        """Apply the paper's test to the weights alone. As it suggests, tensors share the level."""
        trained = {f"model/{name}" for name in self._recipe.trained}
        self.left = {key: array for key, array in self.left.items() if key in trained}
        for key, problem in self._from_statistics(seed, 0.01, spectral=False).items():
            raise Rejected(f"the first checkpoint fails the paper's test: {key} {problem}.")

    def evidence(self, links: Mapping[str, Account], back: int) -> StartExplained:
        """Return the evidence, once no tensor is left. `links` come from `from_description`."""
        assert not self.left
        sizes = {key: math.prod(self._first.arrays[key].shape) for key in self._how}
        sources = {
            how: {k: a.source for k, a in links.items() if self._how[k] == how} for how in How
        }
        # An audit follows the progress of the parent's model, and not of its other state.
        is_repurposed = any(
            key.startswith("model/") and (back or not source.startswith("model/"))
            for key, source in sources[How.PARENT].items()
        )
        # A thief can add a few weights that are drawn from their own seed.
        is_seeded = 2 * self._trained_from_seed > self._recipe.weights
        bases = tuple(dict.fromkeys(sources[How.BASE].values()))
        return StartExplained(self._how, sizes, is_seeded, self.rounded, is_repurposed, bases)
