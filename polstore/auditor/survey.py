"""Reads every interval's log, for what a sample of intervals would not show."""

from polstore.auditor.report.fields import Point
from polstore.freedom.choices import Choices
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import checks


class Survey:
    """What all the logs say together: breaks, the loss curve, the order and the other choices."""

    def __init__(self, proof: Proof, recipe: d.Recipe, *, before_probes: bool = False) -> None:
        self._proof = proof
        self.curve: list[Point] = []
        self.breaks: list[tuple[int, str]] = []
        # The epoch in which each interval ends, where the proof says.
        self.epochs: list[int | None] = []
        self.batches = self.unbound = 0
        self.scalars = False
        # The bytes that traces were fed.
        self.traced_bytes = 0
        self.disorder: str | None = None
        self.used: set[int] = set()
        self.choices = Choices(proof.header, recipe, proof.graphs)
        self._step_rows = 0
        self._cursors: dict[tuple[int, int], tuple[int, int, int]] = {}
        for index, log in enumerate(proof.logs(with_states=before_probes)):
            if log.broken:
                self.breaks.append((index, log.broken))
            else:
                checks.check_log(proof.header, recipe, proof.graphs, log, proof.links[index].step)
            self.choices.add(log)
            self.curve.append(Point(step=proof.links[index + 1].step, loss=log.loss))
            self.epochs.append(log.steps[-1].epoch)
            for each in log.fed:
                self._follow(each)
            rows = (sum(each.batch.rows for each in step.fed) for step in log.steps)
            self._step_rows = max(self._step_rows, *rows)
            if any(not self._is_shared_evenly(step) for step in log.steps):
                self.disorder = self.disorder or "Some ranks skipped their part of the order."
        if not self.batches:
            self.disorder = "There are no batches, and so no seed orders them."

    @property
    def is_bound(self) -> bool:
        """Whether there are batches, and all are rows of a dataset."""
        return bool(self.batches) and not self.unbound

    def _is_shared_evenly(self, step: d.Step) -> bool:
        """Leaving ranks out would let a prover pick rows and still call the order seeded."""
        return len({each.rank for each in step.fed}) in (0, self._proof.header.ranks)

    @property
    def binds_signer(self) -> bool:
        """Whether another key's order would give other batches. One batch an epoch would not."""
        if self.disorder or len(self.used) != 1:
            return False
        return 2 * self._step_rows <= self._proof.datasets[min(self.used)].rows

    def _follow(self, each: d.Fed) -> None:
        source, rows = each.batch.source, each.batch.rows
        self.batches += 1
        self.traced_bytes += each.batch.nbytes if isinstance(each, d.Feed) else 0
        self.scalars |= bool(each.batch.scalars)
        if source is None or source.dataset >= len(self._proof.datasets):
            self.unbound += 1
        else:
            self.used.add(source.dataset)
        if not isinstance(source, d.Ordered) or source.dataset not in self.used:
            self.disorder = "The prover chose the order of the batches."
            return
        epoch, offset, largest = self._cursors.get((source.dataset, each.rank), (0, 0, 0))
        # An epoch may drop a last short batch, and nothing more.
        left = self._proof.datasets[source.dataset].rows // self._proof.header.ranks - offset
        allowed = [(epoch, offset)]
        if left < largest:
            allowed.append((epoch + 1, 0))
        unused = isinstance(each, d.Pass) and each.factor is None
        if (source.epoch, source.offset) not in allowed or unused:
            self.disorder = (
                self.disorder or "The run skipped or repeated parts of its seeded order."
            )
        largest = max(largest, rows) if source.epoch == epoch else rows
        self._cursors[source.dataset, each.rank] = source.epoch, source.offset + rows, largest
