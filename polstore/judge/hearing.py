"""Runs the checks of an audit in order, and gathers the evidence. `Hearing.run` is the list of
steps in docs/report.md, from top to bottom."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from polstore import limits
from polstore.brought import Brought
from polstore.errors import Inconclusive, Rejected, UsageError, first_line
from polstore.files.datasets.records import Records
from polstore.judge import counting, ledger, memory, plan, recipes, tables
from polstore.judge.case import Case
from polstore.judge.decoding import Decoder
from polstore.judge.evidence import Evidence, How, Objection, RecipeAccepted, Tie
from polstore.judge.finders import Finders
from polstore.judge.model import Published
from polstore.judge.paper import Paper
from polstore.judge.rehearing import Rehearing, agreed, require_sealed
from polstore.judge.replaying import Cluster, Replaying
from polstore.judge.survey import Survey
from polstore.ledger import pins
from polstore.options import Options
from polstore.progress import roles
from polstore.progress.way import Way
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof
from polstore.replay.retention import Retention
from polstore.replay.runs import runs_for
from polstore.rerun import reseeding
from polstore.rerun.script import Script
from polstore.rerun.setup import Grounds
from polstore.store.backends.interface import Progress
from polstore.store.objects import Store


class Court(NamedTuple):
    """What the hearings of a proof and of its ancestors share."""

    store: Store
    brought: Brought
    finders: Finders
    progress: Progress
    grounds: Grounds
    cluster: Cluster | None = None


class _Ended(Exception):
    """Ends a hearing, once a rejection has been added to its evidence."""


class Hearing:
    """The audit of one proof. `depth` is 0 for the proof that was asked for, and 1 for its parent.

    A rejection ends the audit. After an inconclusive check it goes on if it can, as a later check
    may yet reject. `proof`, `own` (the auditor's dataset), `rehearing` and `script` are left for
    the report.
    """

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

    def _note(self, **facts: Any) -> None:
        self.evidence = replace(self.evidence, **facts)

    def _object(self, cause: Inconclusive | Rejected, parent: Evidence | None = None) -> None:
        """Add an objection to the evidence, and end the hearing if it is a rejection."""
        self._note(objections=(*self.evidence.objections, Objection(cause, parent)))
        if isinstance(cause, Rejected):
            raise _Ended

    @contextmanager
    def _step(self, doing: str = "") -> Iterator[None]:
        """Show `doing` as progress, and turn a failed check in the block into an objection."""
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
        """Run all checks and return the evidence. A proof that verifies is also remembered."""
        try:
            with self._step("Checking the ledger"):
                self._check_ledger()
                if self.proof.trainer:
                    self._hear_trainer()
                else:
                    self._check_model()
                    case, decoder = self._check_recipe()
                    self._check_start(case, decoder)
                    self._choose_and_replay(case, decoder)
                    self._check_scripts_tie()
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
        """Note and return the audit's secret seed: --seed, or the one that is kept for the root."""
        seed = memory.open_choice(self.proof.root) if self._asked.seed is None else self._asked.seed
        self._note(seed=seed)
        return seed

    def _hear_trainer(self) -> None:
        """Check a proof from `polstore run`, which has steps of its own after the ledger."""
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

    def _check_recipe(self) -> tuple[Case, Decoder]:
        """3. The recipe and every step are on the accepted lists, and the recipe is decoded."""
        self._court.progress("Reading the recipe and the logs", 0, 0)
        proof = self.proof
        asked = self._asked
        brought = self._court.brought
        finders = self._finders
        signed = recipes.accepted(proof, asked)
        is_probed = not (asked.all or asked.intervals)
        survey = Survey(proof, signed.recipe, before_probes=is_probed)
        self._note(curve=tuple(survey.curve))
        with self._step():
            self._note(unbroken=survey.unbroken())
        reading = tables.TableReading()
        if isinstance(brought.data, Records):
            reading = finders.table(brought.data, proof)
        self.own = tables.rows_of(brought.data, reading) if brought.data else None
        self._draw_seed()
        if proof.header.parent:
            self._check_parent(proof.header.parent)
        bits = self._start_script(survey)
        case = Case(
            proof, signed, survey, asked, brought, finders, self.own, reading, self.script, bits
        )
        decoder = Decoder(case, self.evidence.parent)
        is_older = asked.recipe_digest not in (None, proof.recipe_digest)
        bases = recipes.bases_held(decoder.recipe.fixed, decoder.recipe.constants)
        self._note(recipe=RecipeAccepted(is_older, bases))
        return case, decoder

    def _start_script(self, survey: Survey) -> int:
        """Start the prover's script, if any, and return the length in bits of its description.

        A proof that stores its batches can do without, so its script runs only with --rerun.
        """
        proof = self.proof
        court = self._court
        trainer = proof.started
        if not (trainer and (self._asked.rerun or survey.loaded)):
            return 0
        require_sealed(proof, trainer)
        court.progress("Running the script up to its first batch", 0, 0)
        given = agreed(proof, trainer, self._asked, court.brought, court.grounds)
        self.script = Script(given.setup, given.seed, proof)
        self._note(script=given.ran(is_own=bool(self._asked.source)))
        return 8 * len(given.description)

    def _check_parent(self, root: str) -> None:
        """Audit the parent proof, unless an earlier audit of it was at least as thorough."""
        court = self._court
        if known := memory.recall(root, self._asked, court.brought.bases_digest):
            return self._note(parent=known)
        if self._depth >= limits.PARENT_CHAIN:
            limit = f"the chain of parents is over the limit of {limits.PARENT_CHAIN}."
            return self._object(Inconclusive(f"{limit} Verify an ancestor first."))
        asked = replace(
            self._asked, model=None, signer=None, html=None, require=None, require_recipe=None
        )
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

    def _check_start(self, case: Case, decoder: Decoder) -> None:
        """4. The first checkpoint is explained, the data is accounted for, and no trace copies."""
        asked = self._asked
        fixed, constants, _ = decoder.recipe
        e = self.evidence
        assert e.seed is not None and e.recipe
        with self._step("Explaining the start"):
            holds_a_base = bool(e.recipe.bases)
            self._note(start=decoder.explain_start(e.seed, recipe_holds_a_base=holds_a_base))
        with self._step():
            words = case.table_reading.words
            has_script = self.script is not None
            self._note(fed=case.survey.fed(asked, self.own, words, has_script=has_script))
        with self._step():
            self._note(no_copying=recipes.no_copying(fixed, constants))
        explained = self.evidence.start
        if asked.recipe and explained and (e.parent is None or e.parent.is_own_code):
            self._note(own_code=recipes.own_code(self.proof, fixed, explained, asked.recipe))

    def _choose_and_replay(self, case: Case, decoder: Decoder) -> None:
        """5 to 8. Intervals are chosen and replayed, and the freedom is added up."""
        court = self._court
        proof = self.proof
        asked = self._asked
        survey = case.survey
        recipe = case.signed.recipe
        seed = self.evidence.seed
        assert seed is not None
        court.progress("Choosing intervals", 0, 0)
        way = Way(proof, partial(roles.of, recipe, proof.graphs))
        paper = Paper(proof, recipe, asked)
        kept = [proof.links[index].step for index in way.kept]
        retention = Retention(recipe, survey.setting, survey.steps, kept)
        # Probes follow a tensor only in its last shape, so all that led to that is replayed.
        early = [i for i, link in enumerate(proof.links[:-1]) if link.step < recipe.resized]
        if asked.by_the_paper:
            chosen = paper.plan(survey)
        else:
            chosen = plan.make(proof, way, retention, survey.curve, asked, seed, lambda _: early)
        chosen = chosen._replace(chosen=dict.fromkeys(early, "before a resizing") | chosen.chosen)
        self._note(plan=chosen)
        runs = runs_for(proof, chosen.chosen)
        delta = paper.delta() if asked.by_the_paper else None
        values = counting.earning_values(self.evidence, recipe, way)
        replays = Replaying(case, decoder, self.evidence, self._note, court.progress, court.cluster)
        replays.run(runs, values, delta)

    def _check_scripts_tie(self) -> None:
        """Run the script with another seed, unless the run is already tied to its signer."""
        e = self.evidence
        assert e.seed is not None
        if self.script is not None and e.start and not e.is_tied_to_signer:
            self._court.progress("Running the script with another seed", 0, 0)
            made = {key for key, how in e.start.how.items() if how == How.SCRIPT}
            if e.is_of_a_part:
                made = set()
            self._note(tie=Tie(*reseeding.of_script(self.script, made, e.seed)))
