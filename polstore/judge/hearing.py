"""Runs the checks, and gathers what they show. `Hearing.run` is the list of steps in
docs/auditing.md, from top to bottom."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain, starmap
from typing import Any, NamedTuple

from msgspec.structs import replace

from polstore import limits
from polstore.brought import Brought
from polstore.errors import Inconclusive, Rejected, UsageError, first_line
from polstore.files.datasets.records import Records
from polstore.judge import counting, ledger, memory, plan, recipes, start, steering, tables
from polstore.judge.budget import NUMBERS
from polstore.judge.checker import Checker, Terms
from polstore.judge.description import recipe, steps
from polstore.judge.description.columns import Table
from polstore.judge.description.reading import Length, Parts, Reading
from polstore.judge.description.recipe import Fixed
from polstore.judge.description.tensors import Account, Item, Origin, Shelf
from polstore.judge.evidence import (
    Evidence,
    How,
    Missed,
    Near,
    Objection,
    RecipeAccepted,
    Replayed,
    Tie,
)
from polstore.judge.finders import Finders
from polstore.judge.model import Published
from polstore.judge.paper import Paper
from polstore.judge.rehearing import Rehearing, agreed, require_sealed
from polstore.judge.survey import Survey
from polstore.ledger import pins
from polstore.options import Options
from polstore.progress import roles
from polstore.progress.way import Way
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof
from polstore.replay import momentum
from polstore.replay.retention import Retention
from polstore.replay.runs import runs_for
from polstore.rerun import reseeding
from polstore.rerun.script import Script, batches_of
from polstore.rerun.setup import Grounds
from polstore.standard import Departs
from polstore.standard.examination import Given, examine
from polstore.standard.method import bare, log_for
from polstore.store.arrays import Array
from polstore.store.backends.interface import Progress
from polstore.store.objects import Store

# Has runs of intervals checked by `Checker`s on other machines.
Cluster = Callable[
    [Proof, Options, tables.TableReading, Terms, list[list[int]]], Generator[Replayed, None, None]
]


class Court(NamedTuple):
    """What the hearings of a proof and of its ancestors share."""

    store: Store
    brought: Brought
    finders: Finders
    progress: Progress
    grounds: Grounds
    cluster: Cluster | None = None


class _Ended(Exception):
    """A contradiction has been noted."""


class Hearing:
    """A contradiction ends it. After a doubt it goes on if it can, as it may yet find one."""

    proof: Proof
    rehearing: Rehearing | None = None
    script: Script | None = None

    def __init__(self, court: Court, root: str, asked: Options, depth: int = 0) -> None:
        self._court = court
        self._finders = court.finders
        self._asked = asked
        self._depth = depth
        self.evidence = Evidence(root)
        self.own: LocalRows | None = None
        self._table_reading = tables.TableReading()
        self._start_lengths: list[Length] = []
        self._source_bits = 0

    def _note(self, **facts: Any) -> None:
        self.evidence = replace(self.evidence, **facts)

    def _object(self, cause: Inconclusive | Rejected, parent: Evidence | None = None) -> None:
        self._note(objections=(*self.evidence.objections, Objection(cause, parent)))
        if isinstance(cause, Rejected):
            raise _Ended

    @contextmanager
    def _step(self, doing: str = "") -> Iterator[None]:
        if doing:
            self._court.progress(doing, 0, 0)
        try:
            yield
        except (Inconclusive, Rejected) as cause:
            self._object(cause.with_traceback(None))
        except (RuntimeError, MemoryError) as error:
            self._object(
                Inconclusive(
                    f"torch cannot handle this proof's tensors here: {first_line(error)}. If the "
                    "proof is only large, audit it with more memory."
                )
            )

    def run(self) -> Evidence:
        try:
            with self._step("Checking the ledger"):
                self._check_ledger()
                if self.proof.trainer:
                    self._hear_trainer()
                else:
                    self._check_model()
                    self._check_recipe()
                    self._check_start()
                    self._choose_and_replay()
        except _Ended:
            pass
        finally:
            self._court.store.stop_prefetching()
            if self.script is not None:
                self.script.close()
        memory.remember(self.evidence, self._asked, self._court.brought.bases_digest)
        return self.evidence

    def _check_ledger(self) -> None:
        """1. The root is signed, in a ledger that extends what this auditor saw before."""
        pinned = pins.open_pinned(self._court.store.backend, self._asked.log_key)
        self._note(log_key=str(pinned.key))
        self._note(root=pinned.find(self.evidence.root).statement.root)
        self.proof = Proof(self._court.store, self.evidence.root)
        self._note(signed=ledger.signed(self.proof, pinned, self._asked, self._court.brought.trust))
        self._note(recipe_digest=self.proof.recipe_digest)
        if not self.proof.trainer:
            ledger.require_room(self.proof, self._asked)

    def _draw_seed(self) -> int:
        seed = memory.open_choice(self.proof.root) if self._asked.seed is None else self._asked.seed
        self._note(seed=seed)
        return seed

    def _hear_trainer(self) -> None:
        court = self._court
        if self._depth:
            raise Inconclusive(
                "it is from `polstore run`. Audit it alone, and give its model as --base."
            )
        self.rehearing = Rehearing(
            self.proof, self._asked, court.brought, self._note, court.progress
        )
        self.rehearing.run(self._draw_seed(), court.grounds)

    def _check_model(self) -> None:
        """2. The auditor's --model is a checkpoint, and the audit ends at that one."""
        asked = self._asked
        brought = self._court.brought
        if asked.model and brought.model:
            with self._step("Comparing the model"):
                bases = [*brought.bases.values()]
                published = Published(self.proof, brought.model, asked.model, bases)
                self._note(model=published.confirm(self._finders.model(published)))
                self.proof = self.proof.up_to(self.evidence.intervals)
        with self._step():
            self._note(whole_end=ledger.whole_end(self.proof, asked))

    def _check_recipe(self) -> None:
        """3. The recipe and every step are on the accepted lists, and the recipe is decoded."""
        self._court.progress("Reading the recipe and the logs", 0, 0)
        proof = self.proof
        asked = self._asked
        brought = self._court.brought
        self._signed = signed = recipes.accepted(proof, asked)
        is_probed = not (asked.all or asked.intervals)
        self._survey = Survey(proof, signed.recipe, before_probes=is_probed)
        self._note(curve=tuple(self._survey.curve))
        with self._step():
            self._note(unbroken=self._survey.unbroken())
        if isinstance(brought.data, Records):
            self._table_reading = self._finders.table(brought.data, proof)
        self.own = tables.rows_of(brought.data, self._table_reading) if brought.data else None
        self._draw_seed()
        if proof.header.parent:
            self._check_parent(proof.header.parent)
        first = start.in_order(signed.recipe, proof.checkpoint(proof.links[0]))
        data = [Item(recipes.DATA, raw) for raw in (self.own.columns if self.own else ())]
        if (script := self._start_script()) is not None:
            data += [Item(recipes.SCRIPT, raw) for raw in script.constants(signed.constants)]
        self._shelves = {
            Origin.AUDITOR: Shelf([*starmap(Item, brought.base_tensors()), *data]),
            Origin.CHECKPOINT: Shelf(Item.stored(proof.store, *item) for item in first.items()),
        }
        self._fixed, self._constants, self._recipe_length = self._decode_recipe(signed)
        is_older = asked.recipe_digest not in (None, proof.recipe_digest)
        bases = recipes.bases_held(self._fixed, self._constants)
        self._note(recipe=RecipeAccepted(is_older, bases))

    def _decode_recipe(self, signed: Fixed) -> tuple[Fixed, dict[Array, Account], Length]:
        described = self._finders.recipe(signed, self.proof.store, self._shelves, self._inherited)
        with Reading("the recipe", described, self._inherited) as reading:
            return *recipe.read(reading, signed, self._shelves), reading.length

    def _start_script(self) -> Script | None:
        """A proof that stores its batches can be audited without its script too."""
        proof = self.proof
        court = self._court
        trainer = self.proof.started
        if trainer and (self._asked.rerun or self._survey.loaded):
            require_sealed(proof, trainer)
            court.progress("Running the script up to its first batch", 0, 0)
            given = agreed(proof, trainer, self._asked, court.brought, court.grounds)
            self.script = Script(given.setup, given.seed, proof)
            self._source_bits = 8 * len(given.description)
            self._note(script=given.ran(is_own=bool(self._asked.source)))
        return self.script

    @property
    def _inherited(self) -> Parts:
        return self.evidence.parent.parts if self.evidence.parent else Parts()

    def _check_parent(self, root: str) -> None:
        """A parent is audited now, unless it has been as thoroughly before."""
        court = self._court
        if known := memory.recall(root, self._asked, court.brought.bases_digest):
            return self._note(parent=known)
        if self._depth >= limits.PARENT_CHAIN:
            limit = f"the chain of parents is over the limit of {limits.PARENT_CHAIN}."
            return self._object(Inconclusive(f"{limit} Verify an ancestor first."))
        asked = replace(self._asked, model=None, signer=None, html=None, require=None)
        asked = replace(asked, require_recipe=None)
        try:
            heard = Hearing(court, root, asked, self._depth + 1).run()
        except UsageError as error:
            return self._object(Inconclusive(f"the parent proof {root} cannot be checked: {error}"))
        if known := memory.summary(heard, asked):
            return self._note(parent=known)
        # A parent may well have another recipe than its child.
        causes = {type(each.cause) for each in heard.objections} - {recipes.OtherRecipe}
        kind = Rejected if any(issubclass(each, Rejected) for each in causes) else Inconclusive
        return self._object(kind(f"the parent proof {root} is not verified."), heard)

    def _check_start(self) -> None:
        """4. The first checkpoint is explained, the data is accounted for, and no trace copies."""
        proof = self.proof
        asked = self._asked
        fixed = self._fixed
        with self._step("Explaining the start"):
            self._explain_start()
        with self._step():
            words = self._table_reading.words
            has_script = self.script is not None
            self._note(fed=self._survey.fed(asked, self.own, words, has_script=has_script))
        with self._step():
            self._note(no_copying=recipes.no_copying(fixed, self._constants))
        parent = self.evidence.parent
        explained = self.evidence.start
        if asked.recipe and explained and (parent is None or parent.is_own_code):
            self._note(own_code=recipes.own_code(proof, fixed, explained, asked.recipe))

    def _explain_start(self) -> None:
        proof = self.proof
        e = self.evidence
        fixed = self._fixed
        assert e.seed is not None and e.recipe
        checked = start.Start(proof, fixed)
        proof.store.prefetch(ref for array in checked.left.values() for ref in array.refs())
        checked.from_seed()
        if proof.header.parent and not e.parent:
            return
        left = dict(checked.left)
        shelves = {}
        back = 0
        remedy = ""
        if proof.header.parent and e.parent:
            parent = Proof(proof.store, proof.header.parent)
            back = self._finders.parents_checkpoint(left, parent) % parent.intervals
            # A sample follows the way to the parent's end, and vouches for no checkpoint on it.
            if back and not e.parent.is_all_replayed:
                back, remedy = 0, start.earlier_remedy(parent.links[-1 - back].step)
            shelves[Origin.CHECKPOINT] = start.inheritance(parent, back)
        bases = self._court.brought.base_tensors(left.values())
        shelves[Origin.AUDITOR] = Shelf(starmap(Item, bases))
        outline = start.outline(fixed.recipe, proof.checkpoint(proof.links[0]), back)
        described = self._finders.start(fixed, outline, left, proof.store, shelves, self._inherited)
        reading = Reading("the start", described, self._inherited)
        links = checked.from_description(reading, outline, shelves)
        if self.script is not None:
            checked.from_script(self.script.start())
        if self._asked.base and left and not (e.parent or links or e.recipe.bases):
            raise Inconclusive(
                "the first checkpoint shares no weights with your --base, so the run did not start "
                "from it. Check that it is the right file."
            )
        if self._asked.by_the_paper:
            checked.finish_by_the_paper(e.seed)
        else:
            checked.finish(reading, e.seed, remedy)
        self._start_lengths.append(reading.length)
        self._note(start=checked.evidence(links, back))

    def _choose_and_replay(self) -> None:
        """5 to 8. Intervals are chosen, decoded and replayed, and the freedom is added up."""
        proof = self.proof
        asked = self._asked
        survey = self._survey
        signed = self._signed
        seed = self.evidence.seed
        assert seed is not None
        self._court.progress("Choosing intervals", 0, 0)
        way = Way(proof, partial(roles.of, signed.recipe, proof.graphs))
        paper = Paper(proof, signed.recipe, asked)
        kept = [proof.links[index].step for index in way.kept]
        retention = Retention(signed.recipe, survey.setting, survey.steps, kept)
        chosen = (
            paper.plan(survey)
            if asked.by_the_paper
            else plan.make(proof, way, retention, survey.curve, asked, seed)
        )
        # Probes follow a tensor only in its last shape, so all that led to that is replayed.
        early = (i for i, link in enumerate(proof.links[:-1]) if link.step < signed.recipe.resized)
        chosen = chosen._replace(chosen=dict.fromkeys(early, "before a resizing") | chosen.chosen)
        self._note(plan=chosen)
        runs = runs_for(proof, chosen.chosen)
        delta = paper.delta() if asked.by_the_paper else None
        values = counting.earning_values(self.evidence, signed.recipe, way)
        try:
            fixed, _, length = self._decode_recipe(self._as_standard(runs))
            self._replay_and_count(fixed, length, runs, values, delta)
            self._note(standard=fixed.standard)
        except Departs as departure:
            self._note(departure=str(departure), replayed=())
            self._replay_and_count(self._fixed, self._recipe_length, runs, values, delta)
        e = self.evidence
        if self.script is not None and e.start and not e.is_tied_to_signer:
            self._court.progress("Running the script with another seed", 0, 0)
            made = {key for key, how in e.start.how.items() if how == How.SCRIPT}
            made = set() if e.is_of_a_part else made
            self._note(tie=Tie(*reseeding.of_script(self.script, made, seed)))

    def _as_standard(self, runs: list[list[int]]) -> Fixed:
        """The recipe with a library's model in place of its graphs, unless the run departs."""
        e = self.evidence
        asked = self._asked
        signed = self._signed
        if e.objections or not e.start or asked.recipe or asked.by_the_paper:
            raise Departs("that was not tried")
        if e.parent and not e.parent.is_standard:
            raise Departs("the recipe of its parent is not")
        self._court.progress("Comparing the recipe with a standard one", 0, 0)
        inherited = {key for key, how in e.start.how.items() if how in (How.BASE, How.PARENT)}
        batches = batches_of(self.proof, self.own, self.script)
        published = self._court.brought.weights
        given = Given(asked, batches, self.own, inherited, published, {*chain(*runs)})
        found = examine(self.proof, given, self._finders.standard)
        return signed._replace(recipe=replace(signed.recipe, graphs=()), graphs=[], standard=found)

    def _decode_steps(self, fixed: Fixed, runs: list[list[int]]) -> tuple[steps.Steps, Length]:
        proof = self.proof
        table = self._survey.table
        if fixed.standard:
            table = Table(self._signed.recipe, proof.datasets)
            for log in proof.logs():
                table.add(bare(log))
            table.finish()
        logs = {i: partial(log_for, proof, fixed.standard, i) for i in chain(*runs)}
        batches = batches_of(proof, self.own, self.script)
        described = self._finders.steps(self._signed, table, logs, batches, self._inherited)
        with Reading("the steps", described, self._inherited) as reading:
            return steps.Steps(reading, fixed.header, table), reading.length

    def _replay_and_count(
        self, fixed: Fixed, length: Length, runs: list[list[int]], values: int, delta: float | None
    ) -> None:
        e = self.evidence
        survey = self._survey
        assert e.seed is not None and e.plan
        decoded, of_steps = self._decode_steps(fixed, runs)
        lengths = [length, *self._start_lengths, of_steps]
        spent = sum(each.numbers for each in lengths) + (
            e.parent.freedom.numbers if e.parent else 0
        )
        terms = Terms(
            fixed.with_settings(decoded.first_settings()),
            decoded,
            e.seed,
            delta,
            momentum.gains(self._signed.recipe, survey.setting, survey.steps),
            self._finders.patch,
            (NUMBERS.of(values) - spent) // self.proof.intervals,
        )
        self._replay(terms, runs)
        chances = e.plan.chances
        e = self.evidence
        inexact = {r.index: r.outcome for r in e.replayed if isinstance(r.outcome, Near)}
        self._note(steering=steering.of(inexact, chances))
        fed_bytes = 0 if self.own or (e.fed and e.fed.is_endorsed) else survey.traced_bytes
        given = self._constants, fed_bytes, self._source_bits
        self._note(counted=counting.count(e, fixed, lengths, values, *given))

    def _replay(self, terms: Terms, runs: list[list[int]]) -> None:
        court = self._court
        total = sum(map(len, runs))
        replayed: list[Replayed] = []
        court.progress("Replaying", 0, total)
        if court.cluster:
            results = court.cluster(self.proof, self._asked, self._table_reading, terms, runs)
        else:
            checker = Checker(self.proof, self._asked, self.own, terms, self.script)
            results = checker.check_runs(runs)
        try:
            with closing(results):
                for each in results:
                    replayed.append(each)
                    court.progress("Replaying", len(replayed), total)
                    if isinstance(missed := each.outcome, Missed):
                        if terms.fixed.standard:  # Only the proof's own graphs count against it.
                            raise Departs(f"its model does not give interval {each.index}")
                        if missed.is_beyond_tolerance or isinstance(missed.cause, Rejected):
                            memory.forget(self.proof.root)
                        if isinstance(missed.cause, Rejected):
                            self._object(missed.cause)
        finally:
            self._note(replayed=tuple(replayed))
