"""Runs intervals of a trainer's proof again, and compares what it saves with the proof."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count, islice

from polstore.errors import Inconclusive, UsageError
from polstore.files.checkpoints import saved
from polstore.files.checkpoints.saved import Files
from polstore.proof.reader import Proof
from polstore.rerun.comparing import Comparison, Form, compare
from polstore.rerun.saves import Offer, Saving
from polstore.rerun.setup import Setup
from polstore.rerun.stage import Stopped
from polstore.store.arrays import Raw
from polstore.store.backends.interface import Progress

# So many of the auditor's own first checkpoints show what the prover's must look like.
_FORMS = 3


class Differs(Inconclusive):
    """The rerun saved another checkpoint than the prover."""


@dataclass(frozen=True)
class Outcome:
    """The result of rerunning the interval `index`, which has no `problem` if the rerun gave its
    checkpoint.

    `began` is the first interval of that rerun. `loose` and `digest` are as in a `Comparison`.
    """

    index: int
    began: int
    problem: Inconclusive | None
    loose: tuple[str, ...] = ()
    digest: str = ""


class Reruns:
    """Reruns a trainer for chosen intervals of its proof. Interval i leads to the proof's link i +
    1, and the first interval starts from nothing."""

    def __init__(self, proof: Proof, setup: Setup, seed: int) -> None:
        self.proof = proof
        self.setup = setup
        self.seed = seed
        # Whether any rerun was given the arguments for resuming.
        self.has_resumed = False
        # Whether the trainer then trained from the beginning all the same.
        self.has_started_over = False
        self._forms: list[Form] = []
        # How many saves it took to get to the first checkpoint.
        self._first_offers = 1

    def _stored(self, position: int) -> Files:
        return saved.read(self.proof.store, self.proof.checkpoint(self.proof.links[position]))

    def _start_trainer(
        self, indices: range, given: dict[str, Raw], resume: str | None, seed: int
    ) -> Saving:
        """Start the trainer with the `given` files, and with room to save those intervals."""
        link = self.proof.links[indices.start + 1]
        self.has_resumed |= resume is not None
        files = saved.contents(self.proof.store, self.proof.checkpoint(link))
        size = sum(raw.nbytes for raw in files.values())
        room = size * len(indices) + sum(raw.nbytes for raw in given.values())
        return Saving(self.setup, seed, self.proof.machine(link), given, resume, room)

    def _provers_files(self, position: int) -> dict[str, Raw]:
        """Return the files of a prover's checkpoint by path, to resume from. Raises `Inconclusive`
        unless they have the form of one that the auditor's own rerun saved."""
        link = self.proof.links[position]
        files = self._stored(position)
        form = Form.of(self.proof.saved(link).path, files)
        differences = [own.unlike(form) for own in self._forms] or ["there is none yet"]
        if all(differences):
            raise Inconclusive(
                f"the prover's checkpoint at step {link.step} is not like the rerun's own first "
                f"ones: {differences[0]}. So it was not given to the trainer. --all needs none of "
                "the prover's checkpoints."
            )
        arrays = self.proof.checkpoint(link).arrays
        self.proof.store.prefetch(ref for array in arrays.values() for ref in array.refs())
        return files.by_path

    def _still_had(self, position: int) -> list[int]:
        """Return the positions of the earlier checkpoints that the prover's trainer had not deleted
        or overwritten by the one at `position`."""
        earlier = {at: self.proof.saved(self.proof.links[at]) for at in range(1, position + 1)}
        gone = {at for own in range(1, position) for at in earlier[own].gone}
        newest = {each.path: at for at, each in earlier.items()}
        return sorted({*newest.values()} - gone - {position})

    def _compare_next(self, stage: Saving, index: int) -> tuple[Comparison, Offer]:
        """Run on until the trainer has saved the interval's checkpoint, or will not. Return the
        comparison and the files of the save that matches, or else of the first that could have."""
        link = self.proof.links[index + 1]
        checkpoint = self.proof.checkpoint(link)
        wanted = self.proof.saved(link)
        theirs = self._stored(index + 1)
        first = None
        is_misplaced = wanted.is_outputs and index + 1 < self.proof.intervals
        if is_misplaced or wanted.step_after(self.proof.links[index].step) != link.step:
            raise Inconclusive("the proof gives its checkpoint another step than the trainer did.")
        sides = theirs, checkpoint.arrays, self.proof.header.chunk_bytes
        for number, offer in enumerate(stage.offers(wanted), 1):
            try:
                found = compare(offer.files, *sides, is_outputs=wanted.is_outputs)
            except UsageError as error:  # It changed while it was read.
                found = Comparison(str(error).rstrip("."))
            if not found.difference:
                self.has_started_over |= stage.has_started_over
                if index == 0:
                    self._first_offers = number
                return found, offer
            first = first or (found, offer)
        assert first is not None
        return first

    def _attempt(self, indices: range, earlier: list[int]) -> Iterator[Outcome]:
        """Run those intervals, and yield each one's outcome up to the first problem. The trainer is
        given the prover's checkpoint at their start, and those at the `earlier` positions."""
        links = self.proof.links
        index = indices.start
        with ExitStack() as stack:
            try:
                given: dict[str, Raw] = {}
                resume = None
                if index:
                    for position in [*earlier, index]:
                        given |= self._provers_files(position)
                    resume = self.proof.saved(links[index]).path
                stage = stack.enter_context(self._start_trainer(indices, given, resume, self.seed))
                for index in indices:
                    found, own = self._compare_next(stage, index)
                    problem = Differs(f"{found.difference}.") if found.difference else None
                    if not (problem or indices.start) and len(self._forms) < _FORMS:
                        self._forms.append(Form.of(own.path, own.files))
                    yield Outcome(index, indices.start, problem, found.loose, found.digest)
                    if problem or index == indices[-1]:
                        return
                    # Where the prover started again, so does the auditor, from their own files.
                    this, following = map(self.proof.saved, links[index + 1 : index + 3])
                    if following.launch != this.launch:
                        given = stage.earlier(this.number) | own.files.by_path
                        rest = range(index + 1, indices.stop)
                        index += 1  # A failure to start counts for the next interval.
                        with stage:
                            stage = self._start_trainer(rest, given, own.path, self.seed)
                        stack.enter_context(stage)
            except (Inconclusive, UsageError) as error:
                cause = error if isinstance(error, Inconclusive) else Stopped(str(error))
                yield Outcome(index, indices.start, cause.with_traceback(None))

    def through(self, indices: range, done: Callable[[], None] = lambda: None) -> list[Outcome]:
        """Runs those intervals in one go, up to the first that has a problem.

        Few trainers read any but their last checkpoint, so the earlier ones are fetched only if
        the rerun fails without them.
        """
        outcomes = []
        for outcome in self._attempt(indices, []):
            outcomes.append(outcome)
            done()
        is_worth_more = indices.start > 1 and isinstance(outcomes[-1].problem, Stopped | Differs)
        if is_worth_more and (earlier := self._still_had(indices.start)):
            again = [*self._attempt(indices, earlier)]
            return outcomes if again[-1].problem else again
        return outcomes

    def each_of(self, runs: list[range], progress: Progress) -> list[Outcome]:
        """Rerun each range of intervals in one go, and return the outcomes up to the first interval
        that has a problem."""
        stage = self._forecast(runs)
        total = sum(map(len, runs))
        done = count(1)
        progress(stage, 0, total)
        outcomes: list[Outcome] = []
        for run in runs:
            outcomes += self.through(run, lambda: progress(stage, next(done), total))
            if outcomes[-1].problem:
                break
        return outcomes

    def _forecast(self, runs: list[range]) -> str:
        """Return a line that tells the user how much training the runs redo, by the prover's
        times."""
        links = self.proof.links
        total = self.proof.intervals
        chosen = [index for run in runs for index in run]
        seconds = sum(self.proof.saved(links[index + 1]).seconds for index in [0, *chosen])
        took = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        return (
            f"Rerunning {len(chosen)} of {total} intervals, and the first again with another "
            f"seed. That starts the trainer {len(runs) + 1} times, for training that took the "
            f"prover {took}"
        )

    def with_seed(self, seed: int) -> Iterator[Files]:
        """Yield what the trainer saves with another seed, up to where the first checkpoint was."""
        wanted = self.proof.saved(self.proof.links[1])
        with self._start_trainer(range(1), {}, None, seed) as stage:
            offered = 0
            for offer in islice(stage.offers(wanted), self._first_offers):
                offered += 1
                yield offer.files
        if offered < self._first_offers:
            raise Stopped("it saved fewer checkpoints.")

    def after_restart(self, seed: int) -> Files:
        """Return what the trainer saves next with that seed, when it is started again from its own
        first checkpoint."""
        first, second = map(self.proof.saved, self.proof.links[1:3])
        with self._start_trainer(range(1), {}, None, seed) as stage:
            own = next(stage.offers(first))
            resumed = self._start_trainer(range(1, 2), own.files.by_path, own.path, seed)
        with resumed:
            return next(resumed.offers(second)).files
