"""A model file beside a proof: the forms that it may have, and the check of a proposed match."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import islice
from math import prod
from typing import NamedTuple

from polstore import limits
from polstore.errors import Inconclusive, Rejected
from polstore.files.checkpoints import names
from polstore.files.checkpoints.weights import CONFIG, CheckpointFile
from polstore.forms import averages, comparison, loading, lora, parts, pretrained, pruning
from polstore.forms.comparison import Comparison, Outcome
from polstore.forms.expected import Form, Tensors, are_alike, state_dict
from polstore.judge import omissions
from polstore.judge.evidence import ModelIs
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import checks


class Match(NamedTuple):
    """A finder's proposal: the file is the checkpoint at one of `indices`, or the mean of several,
    in the form that `Published.candidate(form)` gives."""

    form: int
    indices: tuple[int, ...]


class Candidate(NamedTuple):
    """A form whose names and shapes are the file's, with its tensors at the proof's end."""

    form: Form
    file: Comparison
    last: Tensors


def _then(first: Form, second: Callable[[Tensors], Tensors]) -> Callable[[d.Checkpoint], Tensors]:
    return lambda checkpoint: second(first.tensors_of(checkpoint))


class Published:
    """A model file to compare with a proof's checkpoints. `name` is what the user called the file,
    and `bases` are the base models that they brought."""

    def __init__(
        self, proof: Proof, file: CheckpointFile, name: str, bases: Sequence[CheckpointFile] = ()
    ) -> None:
        self.proof = proof
        self.file = file
        self.name = name
        self._bases = bases
        self.first, self.last = map(proof.checkpoint, (proof.links[0], proof.links[-1]))
        self._pruned = pruning.Pruned(proof, partial(state_dict, proof))
        self.plain = Form("", self._pruned.plain)
        # Why some form could not be tried.
        self.obstacles: list[str] = []
        self._found: list[Candidate] = []
        self._unseen = self._candidates()
        self.compare = cache(self._compare)

    def _require_sound_recipe(self) -> None:
        """Raise unless the recipe is sound. Some forms read it before the audit has checked it."""
        if not are_alike(self.first, self.last):
            raise Inconclusive("the proof's first and last checkpoints are of different models.")
        if recipe := self.proof.recipe:
            checks.check_recipe(recipe, self.proof.graphs)
            checks.check_checkpoint(recipe, self.last, self.proof.step)

    def _averaged(self) -> Iterator[Form]:
        """Yield the forms that are running averages of the weights, which the run carried."""
        if any(key.startswith(d.CARRIED) for key in self.last.arrays) and self.proof.recipe:
            self._require_sound_recipe()
            yield from averages.carried(self.proof, self.last)

    def _adapted(self) -> Iterator[Form]:
        """Yield the LoRA adapter's form, if the model has one: alone, or merged into its base."""
        plain = self.plain
        proof = self.proof
        if not lora.has_adapter(self.last.model()):
            return
        self._require_sound_recipe()
        adapter = lora.Adapter(plain.tensors_of(self.first), proof.graphs)
        if lora.has_adapter(self.file.weights):
            adapter.require_same_scales(self.file)
            yield Form("the adapter of", _then(plain, adapter.alone), needs_base=True)
        else:
            yield Form("the merge, at the recipe's scale, of", _then(plain, adapter.merged))

    def _forms(self) -> Iterator[Form]:
        """Yield each form in which a checkpoint may be published, the cheapest and usual first."""
        yield self.plain
        made = [self.plain]
        own = parts.without_outsiders(self.plain, self.last.model())
        for more in (own, self._pruned.others(self.last), self._adapted(), self._averaged()):
            try:
                for form in more:
                    made.append(form)
                    yield form
            except Inconclusive as obstacle:
                self.obstacles.append(str(obstacle))
        if "architectures" in (config := self.file.settings(CONFIG)):
            try:
                as_saved = pretrained.saver(config, {*self.first.model().values()})
            except Inconclusive as obstacle:
                self.obstacles.append(str(obstacle))
            else:
                yield from (form._replace(tensors_of=_then(form, as_saved)) for form in made)
        yield from parts.modules(self.plain, self.last.model(), self.file.weights)

    def _candidates(self) -> Iterator[Candidate]:
        for form in self._forms():
            try:
                last = form.tensors_of(self.last)
            except Inconclusive as obstacle:
                self.obstacles.append(str(obstacle))
                continue
            found = comparison.aligned(self.file.weights, last, self.name)
            fits = all(
                name in last and last[name].shape == raw.shape for name, raw in found.items()
            )
            if fits and not comparison.lacking(found, last):
                yield Candidate(form, Comparison(found), last)

    def candidate(self, number: int) -> Candidate | None:
        """Return the form with this number among those that fit the file, or None. Later ones are
        costly to make, so each is made only when asked for."""
        self._found += islice(self._unseen, max(number + 1 - len(self._found), 0))
        return self._found[number] if 0 <= number < len(self._found) else None

    def _compare(self, match: Match) -> Outcome:
        links = [self.proof.links[index] for index in match.indices]
        checkpoints = [*map(self.proof.checkpoint, links)]
        candidate = self.candidate(match.form)
        if not candidate or not all(are_alike(each, self.last) for each in checkpoints):
            return Outcome("its form")
        if len(links) > 1:
            return candidate.file.compare(averages.mean_of(self.proof, candidate.form, links))
        return candidate.file.compare(candidate.form.tensors_of(checkpoints[0]))

    def _about_the_base(self, form: Form) -> str:
        """Return a sentence on the weights that an adapter leaves out. If the auditor gave bases,
        this raises unless those weights are in one."""
        if not self._bases:
            return " It is that model only on the first checkpoint's other weights."
        tensors = form.tensors_of(self.first)
        held = comparison.aligned(self.file.weights, tensors, self.name)
        slots = self.proof.recipe.tensors if self.proof.recipe else ()
        weights = {slot.name for slot in slots if slot.role == "parameter" and not slot.same_as}
        left_out = {
            name: each.array
            for name, each in tensors.items()
            if each.array and name in weights and name not in held
        }
        lora.require_on_a_base(left_out, [base.weights for base in self._bases])
        return " Your --base has the weights that it leaves out."

    def require_little_extra_state(self) -> None:
        """Raise if the file has many values as `_extra_state` and the proof has none."""
        proved = self.last.model()
        extra = (r for n, r in self.file.weights.items() if names.is_extra_state(n))
        allowed = limits.literals(sum(prod(array.shape) for array in proved.values()))
        if (
            not any(map(names.is_extra_state, proved))
            and sum(prod(r.shape) for r in extra) > allowed
        ):
            raise Inconclusive(
                f"{self.name} has more than {allowed} values as _extra_state, which no proof "
                "covers. Save it without them."
            )

    def _words(self, match: Match, form: Form, outcome: Outcome) -> str:
        steps = [self.proof.links[index].step for index in match.indices]
        last = self.proof.step
        what = "the last checkpoint" if steps == [last] else f"the checkpoint at step {steps[-1]}"
        if len(steps) > 1:
            what = f"the mean of the checkpoints at steps {', '.join(map(str, steps))}"
        rounded = sorted(str(dtype).removeprefix("torch.") for dtype in outcome.rounded)
        text = " ".join(word for word in (self.name, "is", form.words, what) if word)
        return text + (f", rounded to {' and '.join(rounded)}." if rounded else ".")

    def confirm(self, match: Match) -> ModelIs:
        """Check a finder's match, and return the evidence. Raises unless all the file's tensors are
        accounted for, and it lacks none."""
        self.require_little_extra_state()
        proof = self.proof
        candidate = self.candidate(match.form)
        indices = sorted({*match.indices} & {*range(proof.intervals + 1)})
        if (
            not candidate
            or not indices
            or (*indices,) != match.indices
            or self.compare(match).differing
        ):
            raise Inconclusive(f"{self.name} is not the checkpoint that it was taken for.")
        form, file, _ = candidate
        index = indices[-1]
        outcome = self.compare(match)
        # Idle steps could make any later checkpoint of the start.
        may_be_idle = index < proof.intervals or form.part
        if may_be_idle and not self.compare(Match(match.form, (0,))).differing:
            raise Rejected(
                f"{self.name} is not the model that this proof ends with, but its start."
            )
        text = self._words(match, form, outcome)
        step = proof.links[index].step
        if any(dtype.itemsize < 2 for dtype in outcome.rounded):
            raise Inconclusive(
                f"{text} So few digits could fit another model too. Compare the file from "
                "`polstore export`, and round that yourself."
            )
        if self.file.is_folder:
            loading.require_same_model(self.file, proof)
        if form.needs_base:
            text += self._about_the_base(form)
        if step != proof.step:
            text += f" An audit ends there, and leaves out the steps from {step} to {proof.step}."
        checkpoint = proof.checkpoint(proof.links[index])
        expected = form.tensors_of(checkpoint)
        held = Counter[frozenset[str]]()
        for name, raw in file.found.items():
            held[expected[name].keys] += prod(raw.shape)
        rebuilt = omissions.require_harmless(
            proof, checkpoint, form, expected, held.keys(), self.name
        )
        needs_all = form.needs_every_interval or len(indices) > 1
        return ModelIs(index, step, dict(held), needs_all, text, rebuilt, bool(form.part))
