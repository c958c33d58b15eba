"""Reads every interval's log, for what a sample of intervals would not show."""

from collections.abc import Iterator
from typing import Any

from polstore.errors import Inconclusive
from polstore.judge.description.columns import Table
from polstore.judge.evidence import Disorder, Fed, Holds
from polstore.options import Options
from polstore.proof import documents as d
from polstore.proof import endorsements
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof
from polstore.recipe import checks
from polstore.replay.notes import Point


class Survey:
    """What all the logs say together: breaks, the loss curve, the order and the other choices."""

    def __init__(self, proof: Proof, recipe: d.Recipe, *, before_probes: bool = False) -> None:
        self._proof = proof
        self._recipe = recipe
        self.curve: list[Point] = []
        self.table = Table(recipe, proof.datasets)
        # The epoch in which each interval ends, where the proof says.
        self.epochs: list[int | None] = []
        self.steps = 0
        self.traced_bytes = 0
        self._breaks: list[str] = []
        self._updates: list[tuple[int, d.Update]] = []
        # Counts of batches: all, those that are of no dataset, and those from a script's loaders.
        self._batches = self._unbound = self.loaded = 0
        self._skipped = 0
        self._step_rows = 0
        # For each of the script's loaders and rank: the epoch and the place of its last batch.
        self._places: dict[tuple[int, int], tuple[int, int]] = {}
        self._has_scalars = False
        self._disorders: set[Disorder] = set()
        self._used: set[int] = set()
        # For each dataset and rank: the epoch, the rows of it so far, and its largest batch.
        self._cursors: dict[tuple[int, int], tuple[int, int, int]] = {}
        for index, log in enumerate(proof.logs(with_states=before_probes)):
            if log.broken:
                self._breaks.append(
                    f"interval {index} is a break, so the run must be recorded again: {log.broken}"
                )
            else:
                checks.check_log(proof.header, recipe, proof.graphs, log, proof.links[index].step)
            self.table.add(log)
            self.curve.append(Point(step=proof.links[index + 1].step, loss=log.loss))
            self.epochs.append(log.steps[-1].epoch)
            for step in log.steps:
                self._add(step)
        self.table.finish()

    def _add(self, step: d.Step) -> None:
        fed = step.fed
        for each in fed:
            self._follow(each)
        self._step_rows = max(self._step_rows, sum(each.batch.rows for each in fed))
        if len({each.rank for each in fed}) not in (0, self._proof.header.ranks):
            self._disorders.add(Disorder.RANKS)
        self._updates += [(self.steps, op) for op in step.operations if isinstance(op, d.Update)]
        self.steps += 1

    def _follow(self, each: d.Fed) -> None:
        """Count a batch, and note whether it keeps to the seeded order. A run may skip ahead in
        that order, since the description of its steps pays for each skip."""
        source = each.batch.source
        rows = each.batch.rows
        datasets = self._proof.datasets
        self._batches += 1
        self._has_scalars |= bool(each.batch.scalars)
        if loaded := each.batch.loaded:
            self.loaded += 1
            whose = (loaded.loader, each.rank)
            if (loaded.epoch, loaded.place) < self._places.get(whose, (0, 0)):
                self._disorders.add(Disorder.REPEATED)
            self._places[whose] = loaded.epoch, loaded.place
            return
        self.traced_bytes += each.batch.nbytes if isinstance(each, d.Feed) else 0
        if source is None or source.dataset >= len(datasets):
            self._unbound += 1
        else:
            self._used.add(source.dataset)
        if not isinstance(source, d.Ordered) or source.dataset not in self._used:
            self._disorders.add(Disorder.CHOSEN)
            return
        epoch, offset, largest = self._cursors.get((source.dataset, each.rank), (0, 0, 0))
        length = datasets[source.dataset].rows // self._proof.header.ranks
        ahead = (source.epoch - epoch) * length + source.offset - offset
        if ahead < 0 or source.offset + rows > length:
            self._disorders.add(Disorder.REPEATED)
        # An epoch may drop a last short batch, which is no skip.
        dropped = length - offset if source.epoch > epoch and length - offset < largest else 0
        is_unused = isinstance(each, d.Pass) and each.factor is None
        self._skipped += max(ahead - dropped, 0) + rows * is_unused
        end = source.offset + rows
        self._cursors[source.dataset, each.rank] = source.epoch, end, max(largest, rows)

    def setting(self, optimizer: int, group: int, name: str) -> Iterator[tuple[int, Any]]:
        """Yield each step that updated the group, with its value of a setting such as `betas.0`."""
        name, _, place = name.partition(".")
        usual = self._recipe.optimizers[optimizer].groups[group].settings.get(name)
        for step, update in self._updates:
            if update.optimizer == optimizer and group < len(update.settings):
                value = update.settings[group].get(name, usual)
                if isinstance(value, list):
                    value = value[int(place)] if place and int(place) < len(value) else None
                yield step, value

    def unbroken(self) -> Holds:
        """Raise unless the proof begins at step 0 and has no break."""
        if first := self._proof.links[0].step:
            raise Inconclusive(
                f"the proof begins at step {first}, so it does not show the steps before. The "
                "prover must commit the run from step 0."
            )
        if self._breaks:
            raise Inconclusive(self._breaks[0])
        return Holds()

    def fed(self, asked: Options, own: LocalRows | None, words: str, *, has_script: bool) -> Fed:
        """Return the evidence on where the batches came from, and on their order."""
        used = [self._proof.datasets[index] for index in sorted(self._used)]
        digests = tuple(dataset.digest for dataset in used)
        is_bound = bool(self._batches) and not self._unbound
        provider = asked.data_signer
        found = self._disorders if self._batches or has_script else {Disorder.EMPTY}
        disorder = next((each for each in Disorder if each in found), None)
        return Fed(
            self._batches,
            self._unbound,
            self.loaded,
            digests,
            is_own=(has_script and self.loaded == self._batches)
            or (is_bound and own is not None and digests == (own.digest,)),
            is_endorsed=is_bound
            and not self.loaded
            and provider is not None
            and all(endorsements.is_endorsed(self._proof.store, x, provider) for x in digests),
            disorder=disorder,
            # With one batch an epoch, every key's order gives the same steps.
            ties_to_signer=not disorder and len(used) == 1 and 2 * self._step_rows <= used[0].rows,
            skipped_rows=self._skipped,
            has_scalars=self._has_scalars,
            words=words,
        )
