"""Explains where a proof's first checkpoint came from."""

import math
from collections import Counter
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from polstore import limits
from polstore.auditor.start import statistics
from polstore.errors import Inconclusive, PolstoreError, Rejected, first_line
from polstore.files.checkpoint import CheckpointFile
from polstore.freedom.naming import Naming
from polstore.freedom.start import Account, Fill, start_bits
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import portable, start
from polstore.recipe.tensors import CPU, as_numbers, from_raw, read_tensor, to_raw, torch_dtype
from polstore.store.arrays import Array, Raw, holds, lazy, make_arrays
from polstore.store.dtypes import DTYPES, is_float

# The chance that an honest start fails the KS test, over all its tensors.
SIGNIFICANCE = 1e-4
# Of a typical value. Square orthogonal matrices differ between kernels by up to a tenth of this.
_ROUNDING = 1e-3
_SMALL_PARAMETER = 64
_REMEDY = (
    "If it comes from a published model, give that with --base. If from earlier training, the "
    "prover must record with parent=. If it is a fresh model, with polstore.build."
)


def is_close(built: Tensor, claimed: Tensor) -> bool:
    """Normal and orthogonal draws round differently between machines, and a rare value of a
    truncated one falls on the other side of its bound."""
    if not claimed.is_floating_point():
        return False
    ours = as_numbers(built)
    gaps = (ours - as_numbers(claimed)).abs()
    # The median, since a mean would let one huge value make room for any others.
    typical = float(ours[ours != 0].abs().median()) if ours.any() else 0.0
    slack = _ROUNDING * typical + torch.finfo(claimed.dtype).eps * ours.abs()
    return int((~(gaps <= slack)).sum()) <= len(gaps) // 100_000 and bool(
        gaps.max() <= 2 * ours.abs().max()
    )


def _replaced(key: str) -> Rejected:
    return Rejected(
        f"{key} in the first checkpoint is not what the signer's seed builds. The start was "
        "replaced, or the proof was made under another key and signed again."
    )


class Origin:
    """Takes tensors off the list of unexplained ones, strongest explanation first."""

    def __init__(self, proof: Proof, recipe: d.Recipe) -> None:
        self._proof, self._recipe = proof, recipe
        self._first = proof.checkpoint(proof.links[0])
        tied = {slot.key for slot in recipe.tensors if slot.same_as}
        self.left = {key: array for key, array in self._first.arrays.items() if key not in tied}
        # How many values each explanation accounts for.
        self.explained: Counter[str] = Counter()
        self.rounded = False
        # What the prover chose: each tensor's origin, and the bits of those that have none.
        self._accounts = dict.fromkeys(self.left, Account())
        self._of_the_parent: list[Array] = []
        self.literal_bits = 0
        # How many of the model's values come from the parent, and whether some of those were not
        # in its last model, but in an earlier one, its optimizer or its transient buffers.
        self.inherited_values, self.repurposed = 0, False
        self._trained_from_seed, self._remedy = 0, _REMEDY
        self._numbers_left = dict(self._first.values)
        self._bases_used: dict[str, bool] = {}
        self._bases_held: list[str] = []

    @property
    def seeded(self) -> bool:
        """Whether the signer's seed drew most trained weights. A thief can add a few."""
        return 2 * self._trained_from_seed > self._recipe.weights

    def _explain(self, key: str, how: str) -> None:
        if (array := self.left.pop(key, None)) is not None:
            self.explained[how] += math.prod(array.shape)
            if how == "parent" and key.startswith("model/"):
                self.inherited_values += math.prod(array.shape)

    @property
    def arranging_bits(self) -> float:
        left = self._numbers_left.items()
        numbers = {key: Account(fill=(max(min(n, 1e300), -1e300),)) for key, n in left}
        return start_bits(Naming(self._recipe), self._accounts | numbers, self._of_the_parent)

    def _tensor(self, array: Array) -> Tensor:
        return read_tensor(self._proof.store, array)

    def _rebuild(self, program: d.Start) -> dict[str, Tensor]:
        constants = [self._tensor(array) for array in program.constants]
        try:
            header = self._proof.header
            return start.replay(
                program, header.signer, constants, is_portable=bool(header.arithmetic)
            )
        except PolstoreError:
            raise
        except Exception as error:
            raise Inconclusive(f"the start cannot be rebuilt here: {first_line(error)}.") from error

    def from_seed(self) -> None:
        start.check(self._proof.starts, self._recipe)
        if (version := self._proof.header.arithmetic) and self._proof.starts:
            portable.require_able(version, CPU)
        trained = {f"model/{name}" for name in self._recipe.trained}
        for program in self._proof.starts:
            for key, built in self._rebuild(program).items():
                array = self._first.arrays.get(key)
                if array is None or array.shape != tuple(built.shape):
                    raise Rejected(
                        f"the start builds {key}, which the first checkpoint does not hold."
                    )
                built = built.to(torch_dtype(array.dtype))
                if make_arrays({key: to_raw(built)}, array.chunk_bytes)[key] != array:
                    if self._proof.header.arithmetic:
                        raise _replaced(key)
                    self._require_close(program, key, built, array)
                drawn = not self._is_pattern(array)
                if drawn and key in trained:
                    self._trained_from_seed += math.prod(array.shape)
                self._explain(key, "seed" if drawn else "fill")

    def _require_close(self, program: d.Start, key: str, built: Tensor, array: Array) -> None:
        ours, theirs = as_numbers(built), as_numbers(claimed := self._tensor(array))
        factorises = any(node.op.startswith("aten.linalg_") for node in program.nodes)
        if is_close(built, claimed):
            self.rounded = True
        elif factorises and (ours - theirs).norm() < ours.norm() / 4:
            raise Inconclusive(
                f"{key} rebuilds from its seed only roughly, as an ill-conditioned orthogonal "
                "draw can. Audit on the prover's kind of machine."
            )
        elif program.generator != start.generator():
            raise Inconclusive(
                f"{key} does not rebuild from its seed, but this torch does not draw like the "
                "prover's. Audit with the prover's version."
            )
        else:
            raise _replaced(key)

    def _equal_to(self, raw: Raw) -> list[str]:
        """The unexplained tensors that equal it, under any name, once cast to the run's type."""
        alike, equal = {k: a for k, a in self.left.items() if a.shape == raw.shape}, []
        for dtype in {a.dtype for a in alike.values() if is_float(a.dtype) == is_float(raw.dtype)}:
            cast = raw if dtype == raw.dtype else to_raw(from_raw(raw).to(torch_dtype(dtype)))
            found = make_arrays({"": cast}, self._proof.header.chunk_bytes)[""]
            equal += [key for key, array in alike.items() if array == found]
        return equal

    def _take(self, key: str, how: str, account: Account) -> bool:
        """Says whether that links the run to its source. Zeros are in every model, and do not."""
        is_pattern = self._is_pattern(array := self.left[key])
        self._accounts[key] = account._replace(fill=self._fill(array) if is_pattern else None)
        self._explain(key, "fill" if is_pattern else how)
        return not is_pattern

    def from_bases(self, bases: Mapping[str, CheckpointFile], *, required: bool) -> None:
        """Each may explain a part. If they are `required`, one at least must, unless they are there
        for the recipe's constants."""
        for name, base in bases.items():
            state = [v for o in base.optimizers for fields in o.values() for v in fields.values()]
            sources = [*base.weights.values(), *(v for v in state if isinstance(v, Raw))]
            equal = (key for raw in sources for key in self._equal_to(raw))
            linking = [self._take(key, "base", Account(in_base=self.left[key])) for key in equal]
            self._bases_used[name] = any(linking)
        constants = {array for graph in self._proof.graphs for array in graph.constants}
        self._bases_held = [
            name
            for name, base in bases.items()
            if any(holds(array, raw) for array in constants for raw in base.weights.values())
        ]
        if required and self.left and not (any(self._bases_used.values()) or self._bases_held):
            raise Inconclusive(
                "the first checkpoint shares no weights with your --base, so the run did not start "
                "from it. Check that it is the right file."
            )

    def _earlier_in(self, parent: Proof, last: d.Checkpoint) -> d.Link | None:
        """An earlier checkpoint of the parent's that first weights come from, such as its best."""
        absent = {a for key, a in self.left.items() if key.startswith("model/")}
        absent = {a for a in absent - {*last.arrays.values()} if not self._is_pattern(a)}
        links = (link for link in reversed(parent.links[1:-1]) if link.kept and absent)
        return next((k for k in links if absent & {*parent.checkpoint(k).model().values()}), None)

    def from_parent(self, parent: Proof, *, is_all_replayed: bool) -> None:
        assert parent.recipe is not None
        last = parent.checkpoint(parent.tip.links[-1])
        end, tied = last.arrays, {slot.key for slot in parent.recipe.tensors if slot.same_as}
        # A sample follows the way to the parent's end, and vouches for no checkpoint on it.
        if (earlier := self._earlier_in(parent, last)) and is_all_replayed:
            model = parent.checkpoint(earlier).model()
            end = end | {f"model/{name}": array for name, array in model.items()}
            self.repurposed = True
        elif earlier:
            self._remedy = (
                f"It is the parent's checkpoint at step {earlier.step}, and not its last. That "
                "counts once all of the parent has been replayed, so audit the parent with --all."
            )
        order = sorted(end.keys() - tied, key=Naming(parent.recipe).of_key)
        self._of_the_parent = [end[key] for key in order]
        self._numbers_left = dict(self._numbers_left.items() - last.values.items())
        # An audit follows the progress of the parent's model, and not of its other state.
        weights = {array for key, array in end.items() if key.startswith("model/")}
        self._inherit(parent, weights)
        before, others = self.inherited_values, set(end.values()) - weights
        self._inherit(parent, others)
        self.repurposed |= self.inherited_values > before

    def _inherit(self, parent: Proof, named: set[Array]) -> None:
        for key, array in list(self.left.items()):
            if array in named:
                self._take(key, "parent", Account(in_parent=array))
        for array in filter(named.__contains__, dict.fromkeys(self._of_the_parent)):
            for key in self._equal_to(lazy(parent.store, array)):
                self._take(key, "parent", Account(in_parent=array))

    def _numbers(self, array: Array) -> statistics.Floats:
        values = as_numbers(self._tensor(array)).numpy()
        return values if "complex" in array.dtype else values.reshape(array.shape)

    def _is_pattern(self, array: Array) -> bool:
        """The first few values rule most tensors out, with no need to read them whole."""
        count = min(math.prod(array.shape), 16)
        head = lazy(self._proof.store, array).read(0, count * DTYPES[array.dtype].width)
        values = as_numbers(from_raw(Raw.of(array.dtype, (count,), head))).numpy()
        if len(set(values)) > 3 and not statistics.is_pattern(values):
            return False
        return statistics.is_pattern(self._numbers(array))

    def _fill(self, array: Array) -> Fill | None:
        """The numbers that make a pattern, unless its bits say more than they do. Zeros of both
        signs are equal as numbers, and so are huge integers and all true bytes."""
        values, raw = self._numbers(array), lazy(self._proof.store, array)
        if not values.size:
            return (0,)
        bits = np.unique(np.frombuffer(raw.whole(), f"uint{8 * raw.nbytes // values.size}"))
        is_odd_bool = array.dtype == "bool" and bits.max() > 1
        is_huge = "int" in array.dtype and np.abs(values).max() > 2**53
        if is_odd_bool or len(bits) != len(np.unique(values)):
            return None
        places = [0] if len(bits) == 1 else [0, 1, min(values.shape[-1], values.size - 1)]
        # As numbers, huge integers lack their last bits.
        last_bits = (bits % 4096).tolist() if is_huge else []
        return *values.ravel()[places].tolist(), *last_bits

    def from_patterns(self) -> None:
        """Many fills, each with a value of its own, would spell out a model like literals."""
        distinct: set[float] = set()
        for key, array in list(self.left.items()):
            if self._is_pattern(array):
                values = np.unique(self._numbers(array)).tolist()
                # A count from 0 has many values, and says no more than a mask with two.
                distinct.update(values if len(values) <= 3 else values[:2])
                if len(distinct) <= limits.literals(self._recipe.weights):
                    self._accounts[key] = Account(fill=(fill := self._fill(array)))
                    self.literal_bits += 0 if fill else 8 * array.nbytes
                    self._explain(key, "fill")

    def from_copies(self) -> None:
        """Some optimizers begin with a copy of each weight, which that weight then explains."""
        weights = self._first.model()
        for key in [key for key in self.left if key.startswith("optimizer/")]:
            index, owner, _ = d.split_optimizer_key(key)
            if self._recipe.optimizers[int(index)].traced and self.left[key] == weights.get(owner):
                del self.left[key]

    def from_statistics(
        self, seed: int, significance: float, *, spectral: bool
    ) -> Mapping[str, str]:
        """Explain what looks freshly drawn. Returns what is wrong with each of the others."""
        rng, failures = np.random.default_rng(seed), {}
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
                self._explain(key, "statistical")
        return failures

    def from_literals(self, failures: Mapping[str, str]) -> None:
        """A few hand-set values, such as a normalising mean, are allowed, as in a recipe."""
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
                f"the start is unexplained: {worst} {failures[worst]}{others}. {self._remedy}"
            )
        for key in sizes:
            self.literal_bits += 8 * self.left[key].nbytes
            self._explain(key, "literal")

    def claim(self, about_parent: str) -> tuple[str, str]:
        total, count = sum(self.explained.values()) or 1, self.explained
        used = [name for name, explains in self._bases_used.items() if explains]
        words = {
            "seed": "rebuild from a seed tied to the signer's key"
            + (", up to rounding" if self.rounded else ""),
            "parent": about_parent,
            "base": f"equal your --base {' or '.join(used)}",
            "statistical": "look freshly drawn, which is weak evidence",
            "fill": "are plain fills",
            "literal": "are set by hand",
        }
        levels = [how for how in ("seed", "parent", "base", "statistical") if count[how]]
        parts = [f"{count[how] / total:.1%} {text}" for how, text in words.items() if count[how]]
        text = f"Of the first checkpoint's values, {'; '.join(parts)}."
        unused = [name for name in self._bases_used if name not in used]
        if unused and not count["parent"]:
            text += f" Your --base explains none of them: {', '.join(unused)}."
        if self._bases_held:
            text += (
                f" The recipe holds tensors of {' and '.join(self._bases_held)} as constants, so "
                "the model derives from that, and may be a copy of it."
            )
        return "+".join(levels) or "fill", text
