"""Finds the checkpoint that a model file is, or says what else the file looks like."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from math import prod
from typing import NamedTuple

from polstore import limits
from polstore.auditor.model import averages, comparison, forms, lora, pretrained
from polstore.auditor.model.comparison import Comparison, Outcome
from polstore.auditor.model.forms import Form, Tensors
from polstore.errors import Inconclusive, Rejected
from polstore.files import names
from polstore.files.checkpoint import ADAPTER_CONFIG, CONFIG, CheckpointFile
from polstore.proof import documents as d
from polstore.proof.reader import Proof, Withheld
from polstore.recipe import checks
from polstore.store.arrays import Raw
from polstore.store.objects import Ref

_WHOLE = "Compare the whole, as `polstore export` gives it."


class Found(NamedTuple):
    """`intervals` lead up to the checkpoint, and `text` says what the file is."""

    intervals: int
    step: int
    text: str
    needs_every_interval: bool = False


def _then(first: Form, second: Callable[[Tensors], Tensors]) -> Callable[[d.Checkpoint], Tensors]:
    return lambda checkpoint: second(first.tensors_of(checkpoint))


class Search:
    """`name` is what the user called the file, and `bases` are the models that they brought."""

    def __init__(
        self, proof: Proof, file: CheckpointFile, name: str, bases: Sequence[CheckpointFile] = ()
    ) -> None:
        self._proof, self._file, self._name, self._bases = proof, file, name, bases
        self._first, self._last = map(proof.checkpoint, (proof.links[0], proof.links[-1]))
        self._plain = Form("", partial(forms.state_dict, proof))
        # Why some form could not be tried.
        self._obstacles: list[str] = []

    def _require_sound_recipe(self) -> None:
        """Some forms read the recipe, which the audit has yet to check."""
        if not forms.are_alike(self._first, self._last):
            raise Inconclusive("the proof's first and last checkpoints are of different models.")
        if recipe := self._proof.recipe:
            checks.check_recipe(recipe, self._proof.graphs)
            checks.check_checkpoint(recipe, self._last, self._proof.step)

    def _averaged(self) -> Iterator[Form]:
        if any(key.startswith(d.CARRIED) for key in self._last.arrays) and self._proof.recipe:
            self._require_sound_recipe()
            yield from averages.carried(self._proof, self._last)

    def _adapted(self) -> Iterator[Form]:
        plain, proof = self._plain, self._proof
        if not lora.has_adapter(self._last.model()):
            return
        self._require_sound_recipe()
        adapter = lora.Adapter(plain.tensors_of(self._first), proof.graphs)
        if lora.has_adapter(self._file.weights):
            if self._file.beside(ADAPTER_CONFIG):
                adapter.require_config(self._file.settings(ADAPTER_CONFIG))
            yield Form("the adapter of", _then(plain, adapter.alone), needs_base=True)
        else:
            yield Form("the merge, at the recipe's scale, of", _then(plain, adapter.merged))

    def _without_outsiders(self, tensors: Tensors) -> Tensors:
        """An optimizer may hold more than the model, such as a guide that the loss consults. If
        this run or its parent trained those, they could be dummies that raise the budget."""
        first = {} if self._proof.header.parent else self._first.model()
        for name, each in tensors.items():
            if name.startswith(d.OUTSIDE) and each.array != first.get(name):
                raise Inconclusive(
                    "the run or its parent may have trained parameters that the model does not "
                    f"hold, such as {name}, and a verdict covers all of them or none. {_WHOLE}"
                )
        return {name: each for name, each in tensors.items() if not name.startswith(d.OUTSIDE)}

    def _own(self) -> Iterator[Form]:
        if any(name.startswith(d.OUTSIDE) for name in self._last.model()):
            yield Form("", _then(self._plain, self._without_outsiders))

    def _forms(self) -> Iterator[Form]:
        """The cheapest and most usual come first."""
        yield self._plain
        made = [self._plain]
        for more in (self._own, self._adapted, self._averaged):
            try:
                for form in more():
                    made.append(form)
                    yield form
            except Inconclusive as obstacle:
                self._obstacles.append(str(obstacle))
        if "architectures" in (config := self._file.settings(CONFIG)):
            try:
                as_saved = pretrained.saver(config, {*self._first.model().values()})
            except Inconclusive as obstacle:
                self._obstacles.append(str(obstacle))
            else:
                yield from (form._replace(tensors_of=_then(form, as_saved)) for form in made)

    def _comparisons(self) -> Iterator[tuple[Form, Comparison, Tensors]]:
        """Each form whose names and shapes are the file's, with its tensors at the end."""
        for form in self._forms():
            try:
                last = form.tensors_of(self._last)
            except Inconclusive as obstacle:
                self._obstacles.append(str(obstacle))
                continue
            found = comparison.aligned(self._file.weights, last, self._name)
            fits = all(
                name in last and last[name].shape == raw.shape for name, raw in found.items()
            )
            if fits and not comparison.lacking(found, last):
                yield form, Comparison(found), last

    def _about_the_base(self, form: Form) -> str:
        if not self._bases:
            return " It is that model only on the first checkpoint's other weights."
        tensors = form.tensors_of(self._first)
        held = comparison.aligned(self._file.weights, tensors, self._name)
        slots = self._proof.recipe.tensors if self._proof.recipe else ()
        weights = {slot.name for slot in slots if slot.role == "parameter" and not slot.same_as}
        left_out = {
            name: each.array
            for name, each in tensors.items()
            if each.array and name in weights and name not in held
        }
        lora.require_on_a_base(left_out, [base.weights for base in self._bases])
        return " Your --base has the weights that it leaves out."

    def _found(self, index: int, form: Form, outcome: Outcome, what: str = "") -> Found:
        step, last = self._proof.links[index].step, self._proof.step
        what = what or ("the last checkpoint" if step == last else f"the checkpoint at step {step}")
        rounded = " and ".join(
            sorted(str(dtype).removeprefix("torch.") for dtype in outcome.rounded)
        )
        text = " ".join(filter(None, (self._name, "is", form.words, what)))
        text += f", rounded to {rounded}." if rounded else "."
        if any(dtype.itemsize < 2 for dtype in outcome.rounded):
            raise Inconclusive(
                f"{text} So few digits could fit another model too. Compare the file from "
                "`polstore export`, and round that yourself."
            )
        if form.needs_base:
            text += self._about_the_base(form)
        if step != last:
            text += f" An audit ends there, and leaves out the steps from {step} to {last}."
        return Found(index, step, text, form.needs_every_interval)

    def _earlier(self, form: Form, file: Comparison) -> Found | None:
        links = self._proof.links
        self._proof.store.prefetch(Ref(link.state) for link in links if link.kept)
        # The start comes first, since idle steps could make a later checkpoint of it.
        for index in [0, *reversed(range(1, len(links) - 1))]:
            with suppress(Withheld):
                if not forms.are_alike(
                    checkpoint := self._proof.checkpoint(links[index]), self._last
                ):
                    continue
                if (outcome := file.compare(form.tensors_of(checkpoint))).differing:
                    continue
                if not index:
                    raise Rejected(
                        f"{self._name} is not the model that this proof ends with, but its start."
                    )
                return self._found(index, form, outcome)
        return None

    def _as_average(self, form: Form, file: Comparison) -> Found | None:
        proof = self._proof
        if (blend := averages.fit(proof, form, file.found)) is None:
            return None
        steps = [link.step for link in blend.links]
        if (
            len(steps) > 1
            and not file.compare(averages.mean_of(proof, form, blend.links)).differing
        ):
            what = f"the mean of the checkpoints at steps {', '.join(map(str, steps))}"
            index = proof.links.index(blend.links[-1])
            return self._found(index, form._replace(needs_every_interval=True), Outcome(None), what)
        where = f"step {steps[0]}" if len(steps) == 1 else f"steps {steps[0]} to {steps[-1]}"
        is_thin = not all(link.kept for link in proof.links)
        raise Inconclusive(
            f"{self._name} is no checkpoint that this store holds. It looks like the run's weights "
            f"around {where}: saved between two checkpoints"
            f"{', or in one that keep_every dropped' * is_thin}, or a moving average. That cannot "
            "be checked, so compare the file from `polstore export`. For a saved model to verify, "
            "the prover calls run.checkpoint() when saving. An average must also be kept inside a "
            "traced loop."
        )

    def _part(self) -> str | None:
        """The module of the proof's model that the file is all of, if any."""
        last = self._plain.tensors_of(self._last)
        for prefix in sorted({".".join(name.split(".")[:n]) for name in last for n in (1, 2)}):
            part = {name: each for name, each in last.items() if name.startswith(f"{prefix}.")}
            found = comparison.aligned(self._file.weights, part, self._name)
            if part and not Comparison(found).compare(part).differing:
                return prefix
        return None

    def _unexplained_names(self) -> Inconclusive | Rejected:
        last = self._plain.tensors_of(self._last)
        found = comparison.aligned(self._file.weights, last, self._name)
        extra, absent = sorted(found.keys() - last.keys()), comparison.lacking(found, last)
        differs = f"{self._name} is not the model that this proof ends with"
        if self._obstacles:
            return Inconclusive(f"{self._name} cannot be compared: {self._obstacles[0]}")
        if not (extra or absent):
            name = next(name for name, raw in found.items() if raw.shape != last[name].shape)
            return Rejected(f"{differs}: {name} has another shape.")
        if part := self._part():
            return Inconclusive(
                f"{self._name} is only the part {part} of the proof's model, in its last "
                f"checkpoint, and a verdict covers all parts or none. {_WHOLE}"
            )
        if not extra and not Comparison(found).compare({n: last[n] for n in found}).differing:
            return Inconclusive(f"{self._name} lacks {absent[0]}, and has the rest right. {_WHOLE}")
        if extra and absent and (lora.has_adapter(last) or self._holds_as_many(found, last)):
            has_config = self._file.beside(CONFIG) or self._file.beside(ADAPTER_CONFIG)
            folder = "Give the whole folder that save_pretrained wrote, with its config.json."
            return Inconclusive(
                f"{self._name} has {extra[0]} where the proof has {absent[0]}, and no known rule "
                f"leads from one to the other. {_WHOLE if has_config else folder}"
            )
        only = f"the file has {extra[0]}" if extra else f"the proof has {absent[0]}"
        return Rejected(f"{differs}: only {only}.")

    def _holds_as_many(self, found: dict[str, Raw], last: Tensors) -> bool:
        """Whether the names that only one side has could be the same values, rearranged."""
        extra = sum(prod(raw.shape) for name, raw in found.items() if name not in last)
        return extra <= sum(prod(each.shape) for name, each in last.items() if name not in found)

    def _require_little_extra_state(self) -> None:
        proved = self._last.model()
        extra = (r for n, r in self._file.weights.items() if names.is_extra_state(n))
        allowed = limits.literals(sum(prod(array.shape) for array in proved.values()))
        if (
            not any(map(names.is_extra_state, proved))
            and sum(prod(r.shape) for r in extra) > allowed
        ):
            raise Inconclusive(
                f"{self._name} has more than {allowed} values as _extra_state, which no proof "
                "covers. Save it without them."
            )

    def paired(self) -> list[tuple[Raw, forms.Expected]] | None:
        """The file's tensors beside the last checkpoint's. None for another architecture."""
        for _, file, last in self._comparisons():
            return [(raw, last[name]) for name, raw in file.found.items()]
        return None

    def run(self) -> Found:
        """Raises unless every tensor in the file is accounted for."""
        self._require_little_extra_state()
        tried: list[tuple[Form, Comparison, str]] = []
        for form, file, last in self._comparisons():
            if not (outcome := file.compare(last)).differing:
                return self._found(self._proof.intervals, form, outcome)
            tried.append((form, file, outcome.differing))
        for look in (self._earlier, self._as_average):
            for form, file, _ in tried:
                if found := look(form, file):
                    return found
        if not tried:
            raise self._unexplained_names()
        raise Rejected(
            f"{self._name} is not the model that this proof ends with, nor an earlier "
            f"checkpoint: {tried[0][2]} differs."
        )
