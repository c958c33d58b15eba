"""Steps 6 to 8 of an audit: replays the chosen intervals, and counts the prover's freedom."""

from collections.abc import Callable, Generator
from contextlib import closing
from itertools import chain

from msgspec.structs import replace

from polstore.errors import Rejected
from polstore.judge import counting, memory, steering
from polstore.judge.budget import NUMBERS
from polstore.judge.case import Case
from polstore.judge.checker import Checker, Terms
from polstore.judge.decoding import DecodedRecipe, Decoder
from polstore.judge.description.recipe import Fixed
from polstore.judge.evidence import Evidence, How, Missed, Near, Replayed
from polstore.judge.tables import TableReading
from polstore.options import Options
from polstore.proof.reader import Proof
from polstore.replay import momentum
from polstore.standard import Departs
from polstore.standard.examination import Given, examine
from polstore.store.backends.interface import Progress

# A function that has `Checker`s on other machines replay runs of consecutive intervals.
Cluster = Callable[
    [Proof, Options, TableReading, Terms, list[list[int]]], Generator[Replayed, None, None]
]


class Replaying:
    """The replays of one audit. `before` is the evidence of steps 1 to 5, and `note` adds to it."""

    def __init__(
        self,
        case: Case,
        decoder: Decoder,
        before: Evidence,
        note: Callable[..., None],
        progress: Progress,
        cluster: Cluster | None,
    ) -> None:
        self._case = case
        self._decoder = decoder
        self._before = before
        self._note = note
        self._progress = progress
        self._cluster = cluster

    def run(self, runs: list[list[int]], values: int, delta: float | None) -> None:
        """Replay with a library's model, or with the proof's own graphs if the run departs from it.

        `values` is the number of trained values that earn a budget, and `delta` the paper's
        tolerance if the auditor asked for it. Raises Rejected if a replay contradicts the proof.
        """
        try:
            decoded = self._decoder.decode_recipe(self._as_standard(runs))
            self._replay_and_count(decoded, runs, values, delta)
            self._note(standard=decoded.fixed.standard)
            return
        except Departs as departure:
            self._note(departure=str(departure), replayed=())
        self._replay_and_count(self._decoder.recipe, runs, values, delta)

    def _as_standard(self, runs: list[list[int]]) -> Fixed:
        """Return the recipe with a library's model in place of its graphs, or raise Departs."""
        e = self._before
        case = self._case
        asked = case.asked
        signed = case.signed
        if e.objections or not e.start or asked.recipe or asked.by_the_paper:
            raise Departs("that was not tried")
        if e.parent and not e.parent.is_standard:
            raise Departs("the recipe of its parent is not")
        self._progress("Comparing the recipe with a standard one", 0, 0)
        inherited = {key for key, how in e.start.how.items() if how in (How.BASE, How.PARENT)}
        published = case.brought.weights
        given = Given(asked, case.batches(), case.own, inherited, published, set(chain(*runs)))
        found = examine(case.proof, given, case.finders.standard)
        return signed._replace(recipe=replace(signed.recipe, graphs=()), graphs=[], standard=found)

    def _replay_and_count(
        self, decoded: DecodedRecipe, runs: list[list[int]], values: int, delta: float | None
    ) -> None:
        e = self._before
        case = self._case
        decoder = self._decoder
        survey = case.survey
        assert e.seed is not None and e.plan
        steps, steps_length = decoder.decode_steps(decoded.fixed, chain(*runs))
        parts = decoded.length, decoder.start_length, steps_length
        lengths = [each for each in parts if each is not None]
        spent = sum(each.numbers for each in lengths)
        if e.parent:
            spent += e.parent.freedom.numbers
        terms = Terms(
            decoded.fixed.with_settings(steps.first_settings()),
            steps,
            e.seed,
            delta,
            momentum.gains(case.signed.recipe, survey.setting, survey.steps),
            case.finders.patch,
            (NUMBERS.of(values) - spent) // case.proof.intervals,
        )
        replayed = self._replay(terms, runs)
        inexact = {r.index: r.outcome for r in replayed if isinstance(r.outcome, Near)}
        self._note(steering=steering.of(inexact, e.plan.chances))
        is_data_known = case.own or (e.fed and e.fed.is_endorsed)
        counted = counting.count(
            replace(e, replayed=replayed),
            decoded.fixed,
            lengths,
            values,
            decoder.recipe.constants,
            fed_bytes=0 if is_data_known else survey.traced_bytes,
            source=case.source_bits,
        )
        self._note(counted=counted)

    def _replay(self, terms: Terms, runs: list[list[int]]) -> tuple[Replayed, ...]:
        """Return what each interval showed. That is also noted, even if the replays end early."""
        case = self._case
        total = sum(map(len, runs))
        replayed: list[Replayed] = []
        self._progress("Replaying", 0, total)
        if self._cluster:
            results = self._cluster(case.proof, case.asked, case.table_reading, terms, runs)
        else:
            checker = Checker(case.proof, case.asked, case.own, terms, case.script)
            results = checker.check_runs(runs)
        try:
            with closing(results):
                for each in results:
                    replayed.append(each)
                    self._progress("Replaying", len(replayed), total)
                    missed = each.outcome
                    if not isinstance(missed, Missed):
                        continue
                    if terms.fixed.standard:  # Only the proof's own graphs count against it.
                        raise Departs(f"its model does not give interval {each.index}")
                    if missed.is_beyond_tolerance or isinstance(missed.cause, Rejected):
                        memory.forget(case.proof.root)
                    if isinstance(missed.cause, Rejected):
                        raise missed.cause
        finally:
            self._note(replayed=tuple(replayed))
        return tuple(replayed)
