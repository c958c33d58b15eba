"""The checks for a proof from `polstore run`. They follow the check of the ledger, and their facts
go to the same verdict.

1. The source is the one that was fixed before the seed.
2. `--model` is something that the trainer saved. The audit ends there.
3. The auditor has agreed, and has every input. The command, the variables and the source are
   compressed, and a rerun gets only what is decoded from that.
4. The chosen intervals are run again. The first two and the last are always among them, up to the
   trainer's exit. The progress rule chooses the others.
5. The first interval is run with another seed. Unless most trained values then differ, the run is
   not tied to its signer. If the arguments for resuming are more than a flag and `{checkpoint}`,
   the interval after a restart must differ too.
6. Freedom is counted. The compressed job may have 1/8 bit for each trained value, up to 262,144
   bits and with no floor. The seed and each restart count as numbers.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

from polstore.brought import Brought
from polstore.errors import Inconclusive, Rejected
from polstore.files.checkpoints import saved, state_dicts
from polstore.forms import saved as saved_models
from polstore.judge import plan, steering
from polstore.judge.budget import Freedom
from polstore.judge.counting import THREAD_BITS
from polstore.judge.description.reading import Parts
from polstore.judge.evidence import Counted, Exact, Missed, ModelIs, Plan, Replayed, SourceRan, Tie
from polstore.judge.recipes import OtherRecipe
from polstore.options import Options
from polstore.progress.way import Way
from polstore.proof import seeds
from polstore.proof import trainers as t
from polstore.proof.reader import Proof
from polstore.replay.notes import Interval, Point
from polstore.replay.runs import contiguous
from polstore.rerun import reseeding, roles, setup
from polstore.rerun.inputs import Local
from polstore.rerun.intervals import Outcome, Reruns
from polstore.rerun.job import Job
from polstore.store.backends.interface import Progress
from polstore.store.canonical import digest_of


class Agreed(NamedTuple):
    """A rerun that the auditor has agreed to, with their `copies` of all inputs. It gets only what
    was decoded from the `description`, and a `seed` that derives from the signer and the source."""

    setup: setup.Setup
    seed: int
    description: bytes
    copies: Mapping[str, Local]

    def ran(self, *, is_own: bool, loose: tuple[str, ...] = ()) -> SourceRan:
        """Return the evidence that this job was run."""
        is_confined = self.setup.asked.sandbox == "bubblewrap"
        inputs = {path: local.given for path, local in self.copies.items()}
        bases = tuple(local.given for local in self.copies.values() if local.has_tensors)
        return SourceRan(is_own, is_confined, inputs, bases, loose)


def require_sealed(proof: Proof, trainer: t.Trainer) -> None:
    """Raise Rejected unless each source file is one that was fixed before the seed was derived."""
    seals = {*trainer.seals}
    if any(t.seal(name, file) not in seals for name, file in proof.source.files.items()):
        raise Rejected("the source is not the one that the run's seed derives from.")


def agreed(
    proof: Proof, trainer: t.Trainer, asked: Options, brought: Brought, grounds: setup.Grounds
) -> Agreed:
    """Set up a rerun. Raises unless the auditor gave --rerun and has a copy of each input."""
    if not asked.rerun:
        raise Inconclusive(setup.asking_for_consent(proof, trainer))
    copies = setup.matched(proof, trainer, brought.inputs)
    if asked.source:
        job = setup.own_job(trainer, asked, grounds.hidden)
        description = setup.provers_arguments(trainer, asked).encode()
    else:
        description = Job.of(trainer, proof.source).described()
        job = Job.decoded(description)
    made = setup.make(job, copies, brought.inputs, grounds, asked)
    seed = seeds.for_trainer(proof.header.signer, digest_of(trainer))
    paths = (each.path for each in trainer.inputs)
    return Agreed(made, seed, description, dict(zip(paths, copies, strict=True)))


class Rehearing:
    """The audit of a trainer's proof. `note` adds facts to the evidence. `outcomes` and `reruns`
    are left for a diagnosis."""

    def __init__(
        self,
        proof: Proof,
        asked: Options,
        brought: Brought,
        note: Callable[..., None],
        progress: Progress,
    ) -> None:
        assert proof.trainer is not None
        self.proof = proof
        self._trainer = proof.trainer
        self._asked = asked
        self._brought = brought
        self._note = note
        self._progress = progress
        self.outcomes: list[Outcome] = []
        self.reruns: Reruns | None = None

    def run(self, seed: int, grounds: setup.Grounds) -> None:
        self._check_documents()
        model = self._check_model()
        self.reruns = reruns = self._prepare(grounds)
        between = self.proof.checkpoints()
        known, copies = roles.of(between, model, between.checkpoint(between.links[-1]))
        way = Way(between, lambda last: known)
        self._progress("Choosing intervals", 0, 0)
        curve = [Point(step=link.step) for link in between.links[1:]]

        def whole(inner: Plan) -> Plan:
            return plan.for_reruns(inner, len(between.links), self.proof.intervals, seed)

        def added(inner: Plan) -> list[int]:
            # The first interval leads to the first checkpoint, so `between` counts one less.
            return [index - 1 for index in whole(inner).chosen if index]

        chosen = whole(plan.make(between, way, lambda key: None, curve, self._asked, seed, added))
        self._note(plan=chosen, curve=tuple(curve))
        if self._rerun(reruns, contiguous(chosen.chosen)):
            other = reseeding.another(reruns.seed, seed)
            self._progress("Running the first interval with another seed", 0, 0)
            found = reseeding.measure(reruns, way, other)
            self._note(tie=Tie(*found), steering=steering.of({}, {}))
            values = found.trained if between.intervals else found.differing
            self._count(min(values // copies, model.values))

    def _check_documents(self) -> None:
        """1. The source was fixed before the seed, and the outputs are there, whole."""
        proof = self.proof
        require_sealed(proof, self._trainer)
        if not proof.intervals or proof.links[0].step or not all(x.kept for x in proof.links):
            raise Rejected("the proof has no checkpoint, or withholds some, as no trainer's does.")
        if self._asked.recipe_digest not in (None, proof.recipe_digest):
            raise OtherRecipe(
                f"the source and command have the digest {proof.recipe_digest}, and not yours."
            )

    def _check_model(self) -> state_dicts.StateDict:
        """2. The auditor's --model is something that the trainer saved. The audit ends there."""
        if self._asked.model and (file := self._brought.model):
            self._progress("Comparing the model", 0, 0)
            index, model, words = saved_models.find(self.proof, file, self._asked.model)
            held = {frozenset(model.keys): model.values}
            self._note(model=ModelIs(index, self.proof.links[index].step, held, False, words, ()))
            self.proof = self.proof.up_to(index)
            return model
        return state_dicts.model_of(self.proof)[1]

    def _prepare(self, grounds: setup.Grounds) -> Reruns:
        """3. The auditor agrees, and has every input. A rerun gets only what was decoded."""
        proof = self.proof
        self._agreed = agreed(proof, self._trainer, self._asked, self._brought, grounds)
        saved.require_whole(proof.store, proof.checkpoint(proof.links[-1]))
        return Reruns(proof, self._agreed.setup, self._agreed.seed)

    def _rerun(self, reruns: Reruns, runs: list[range]) -> bool:
        """4. Each chosen interval gives the next checkpoint. Returns whether all did."""
        asked = self._asked
        links = self.proof.links
        self.outcomes = reruns.each_of(runs, self._progress)
        replayed = []
        for each in self.outcomes:
            first, last = (link.step for link in links[each.index : each.index + 2])
            notes = Interval(
                index=each.index, first_step=first, last_step=last, exact=not each.problem
            )
            outcome = Missed(each.problem, False) if each.problem else Exact()
            replayed.append(Replayed(each.index, outcome, 0, notes))
        self._note(replayed=tuple(replayed))
        if any(each.problem for each in self.outcomes):
            return False
        is_own = bool(asked.source) and not (self._agreed.description and reruns.has_resumed)
        self._note(source=self._agreed.ran(is_own=is_own, loose=self.outcomes[-1].loose))
        return True

    def _count(self, values: int) -> None:
        """6. The prover chose the job, one seed among all, and where to start the trainer again."""
        launches = [self.proof.saved(link).launch for link in self.proof.links[1:]]
        starts = 1 + sum(one != following for one, following in pairwise(launches))
        numbers = seeds.TRAINER_BITS + starts * (self.proof.intervals.bit_length() + THREAD_BITS)
        freedom = Freedom(numbers, 8 * len(self._agreed.description), values=values, is_source=True)
        self._note(counted=Counted(freedom, {}, Parts()))
