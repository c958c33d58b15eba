"""Finds the checkpoint that a model file is, or says what else the file looks like."""

from contextlib import suppress
from itertools import count, takewhile
from math import prod

from polstore.auditor.model import blends
from polstore.errors import Damaged, Inconclusive, Rejected
from polstore.files.checkpoints.weights import ADAPTER_CONFIG, CONFIG
from polstore.forms import comparison, lora
from polstore.forms.comparison import Comparison
from polstore.forms.expected import Tensors
from polstore.judge.model import Match, Published
from polstore.judge.omissions import WHOLE
from polstore.proof.reader import Withheld
from polstore.store.arrays import Raw
from polstore.store.objects import Ref


class Search:
    """A search for a model file among a proof's checkpoints, in every form that fits its names."""

    def __init__(self, published: Published) -> None:
        self._published = published
        self._proof = published.proof
        self._file = published.file
        self._name = published.name

    def _earlier(self, form: int) -> Match | None:
        """Return the latest checkpoint before the last that the file is in that form, or None."""
        links = self._proof.links
        self._proof.store.prefetch(Ref(link.state) for link in links if link.kept)
        for index in reversed(range(len(links) - 1)):
            with suppress(Withheld):
                match = Match(form, (index,))
                if not self._published.compare(match).differing:
                    return match
        return None

    def _as_average(self, form: int) -> Match | None:
        """Return the checkpoints that the file is the plain mean of, or None if it is near no mix.

        Raise `Inconclusive` if it lies near a mix of checkpoints, but is not their mean.
        """
        proof = self._proof
        candidate = self._published.candidate(form)
        if not candidate:
            return None
        blend = blends.fit(proof, candidate.form, candidate.file.found)
        if not blend:
            return None
        steps = [link.step for link in blend.links]
        match = Match(form, tuple(map(proof.links.index, blend.links)))
        if len(steps) > 1 and not self._published.compare(match).differing:
            return match
        where = f"step {steps[0]}" if len(steps) == 1 else f"steps {steps[0]} to {steps[-1]}"
        is_all_kept = all(link.kept for link in proof.links)
        dropped = "" if is_all_kept else ", or in one that keep_every dropped"
        raise Inconclusive(
            f"{self._name} is no checkpoint that this store holds. It looks like the run's weights "
            f"around {where}: saved between two checkpoints"
            f"{dropped}, or a moving average. That cannot "
            "be checked, so compare the file from `polstore export`. For a saved model to verify, "
            "the prover calls run.checkpoint() when saving. An average must also be kept inside a "
            "traced loop."
        )

    def _part(self) -> str | None:
        """Return the name of the module in the last checkpoint that the file equals, or None."""
        last = self._published.plain.tensors_of(self._published.last)
        for prefix in sorted({".".join(name.split(".")[:n]) for name in last for n in (1, 2)}):
            part = {name: each for name, each in last.items() if name.startswith(f"{prefix}.")}
            found = comparison.aligned(self._file.weights, part, self._name)
            if part and not Comparison(found).compare(part).differing:
                return prefix
        return None

    def _unexplained_names(self) -> Inconclusive | Rejected:
        """Return the error for a file whose names or shapes fit no form of the proof's model."""
        last = self._published.plain.tensors_of(self._published.last)
        found = comparison.aligned(self._file.weights, last, self._name)
        extra = sorted(found.keys() - last.keys())
        absent = comparison.lacking(found, last)
        differs = f"{self._name} is not the model that this proof ends with"
        if self._published.obstacles:
            return Inconclusive(f"{self._name} cannot be compared: {self._published.obstacles[0]}")
        if not (extra or absent):
            name = next(name for name, raw in found.items() if raw.shape != last[name].shape)
            return Rejected(f"{differs}: {name} has another shape.")
        if part := self._part():
            return Inconclusive(
                f"{self._name} is only the part {part} of the proof's model, in its last "
                f"checkpoint, and no whole module at its top. {WHOLE}"
            )
        if not extra and not Comparison(found).compare({n: last[n] for n in found}).differing:
            return Inconclusive(f"{self._name} lacks {absent[0]}, and has the rest right. {WHOLE}")
        if extra and absent and (lora.has_adapter(last) or self._holds_as_many(found, last)):
            has_config = self._file.beside(CONFIG) or self._file.beside(ADAPTER_CONFIG)
            folder = "Give the whole folder that save_pretrained wrote, with its config.json."
            return Inconclusive(
                f"{self._name} has {extra[0]} where the proof has {absent[0]}, and no known rule "
                f"leads from one to the other. {WHOLE if has_config else folder}"
            )
        only = f"the file has {extra[0]}" if extra else f"the proof has {absent[0]}"
        return Rejected(f"{differs}: only {only}.")

    def _holds_as_many(self, found: dict[str, Raw], last: Tensors) -> bool:
        """Whether the names that only one side has could be the same values, rearranged."""
        extra = sum(prod(raw.shape) for name, raw in found.items() if name not in last)
        return extra <= sum(prod(each.shape) for name, each in last.items() if name not in found)

    def _first_break(self) -> str | None:
        """Return why the recorder first lost track of the model, or None if no log says so."""
        if not self._proof.has_logs:
            return None
        return next((log.broken for log in self._proof.logs() if log.broken), None)

    def run(self) -> Match:
        """Return the checkpoint or mean of checkpoints that the file is, and its form.

        If there is none, raise `Rejected` or `Inconclusive` with what the file looks like instead.
        """
        try:
            return self._search()
        except Damaged:
            raise
        except Rejected:
            broken = self._first_break()
            if not broken:
                raise
            raise Inconclusive(
                f"{self._name} cannot be compared, since the recorder lost track of the model: "
                f"{broken}"
            ) from None

    def _search(self) -> Match:
        """Try the last checkpoint in every form, then the earlier ones, and then averages."""
        published = self._published
        last = (self._proof.intervals,)
        published.require_little_extra_state()
        tried = []
        for form in takewhile(published.candidate, count()):
            if not published.compare(Match(form, last)).differing:
                return Match(form, last)
            tried.append(form)
        for look in (self._earlier, self._as_average):
            for form in tried:
                if match := look(form):
                    return match
        if not tried:
            raise self._unexplained_names()
        raise Rejected(
            f"{self._name} is not the model that this proof ends with, nor an earlier "
            f"checkpoint: {published.compare(Match(0, last)).differing} differs."
        )
