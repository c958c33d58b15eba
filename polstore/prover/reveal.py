"""Answering a challenge: adds exactly the withheld parts and waypoints that it asks for."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import pairwise

from polstore import home, limits
from polstore.brought import Brought
from polstore.errors import Inconclusive, Missing, NotReplayable, UsageError
from polstore.judge.rehearing import agreed
from polstore.ledger import keys
from polstore.options import Options
from polstore.proof import challenge, data, routes
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.proof.writer import private_store
from polstore.recipe.kernels import devices
from polstore.recipe.state.live_model import State
from polstore.replay import legs
from polstore.replay.interval import Claimed, Replay, describe
from polstore.replay.runs import runs_for
from polstore.replay.trainer import Trainer
from polstore.rerun.inputs import HUB
from polstore.rerun.places import Disk
from polstore.rerun.script import Script
from polstore.rerun.setup import Grounds
from polstore.store import canonical
from polstore.store.arrays import lazy
from polstore.store.objects import Location, Store

# The digests of all rows that this user has ever revealed, whatever the run or the root.
_REVEALED = "revealed-rows"


def _revealed() -> set[bytes]:
    return set(data.each_row(home.read(_REVEALED) or b""))


class Reveal:
    """The answer to the auditor's challenge in `file`. Nothing leaves the prover until `send`.

    It would reveal `batches` batches, which hold `rows` of the data's `rows_total` rows. With
    earlier answers, `rows_so_far` rows would be out. `checkpoints` lists the dropped checkpoints to
    make again, and `legs` the stretches of steps that are to get waypoints.
    """

    def __init__(self, store: Location, file: Location) -> None:
        asked = self.asked = challenge.read(file)
        proof = self._proof = Proof.find(Store.open(store, cached=False), asked.root)
        steps = [link.step for link in proof.links]
        # By interval, the legs to cut.
        self.legs: dict[int, list[tuple[int, int]]] = {}
        for leg in asked.legs:
            self.legs.setdefault(bisect_right(steps, leg[0]) - 1, []).append(leg)
        named = [*asked.batches, *(index - 1 for index in asked.checkpoints)]
        if max(named, default=0) >= max(proof.intervals, 1) or not all(
            0 <= index < proof.intervals for index in self.legs
        ):
            raise UsageError(
                f"{file} asks for parts that the proof does not have. Ask the auditor for a "
                "new one."
            )
        private = self._private = private_store(proof.header)
        self.is_private = private is not None
        self._batches = Batches(proof.store, proof.header, proof.datasets, None, private)
        intervals = sorted(set(asked.batches)) if private else []
        fed = (each for index in intervals for each in proof.log(index).fed)
        self._passes = [each for each in fed if not each.batch.loaded]
        self._rows = self._rows_of(self._passes)
        everything: set[bytes] = set()
        if self._passes:
            all_fed = (each for log in proof.logs() for each in log.fed)
            unbound = (each for each in all_fed if not each.batch.source)
            tables = (bytes(lazy(proof.store, dataset.table).whole()) for dataset in proof.datasets)
            everything = self._rows_of(unbound).union(*map(data.each_row, tables))
        self.batches = len(self._passes)
        self.rows = len(self._rows)
        self.rows_total = len(everything)
        self.rows_so_far = len((_revealed() | self._rows) & everything)
        self.checkpoints = sorted(
            {index for index in asked.checkpoints if not proof.links[index].kept}
        )

    def _rows_of(self, passes: Iterable[d.Fed]) -> set[bytes]:
        """Return the digests of the rows in these batches. A batch that is not made of rows counts
        as one row."""
        tables = (self._batches.row_table(p) or bytes.fromhex(p.batch.digest) for p in passes)
        return {row for table in tables for row in data.each_row(table)}

    @contextmanager
    def _batches_of_a_script(self) -> Iterator[None]:
        """Within the block, get the batches for replays from the run's script, if it has one.

        They were never stored, so the script makes them again, as it does for an auditor.
        """
        proof = self._proof
        trainer = self._proof.started
        if not (proof.script and trainer and (self.legs or self.checkpoints)):
            yield
            return
        if proof.header.signer != keys.signer():
            raise UsageError(
                "this would run a script that another key signed. Use that key's home."
            )
        here = Disk(trainer.folder).here
        recorded = (each.path for each in trainer.inputs)
        paths = tuple(path if path.startswith(HUB) else str(here(path)) for path in recorded)
        asked = Options(rerun=True, input=paths)
        try:
            with Grounds(proof.store, ()) as grounds:
                given = agreed(proof, trainer, asked, Brought(asked), grounds)
                with Script(given.setup, given.seed, proof) as script:
                    self._batches = Batches(
                        proof.store, proof.header, (), None, self._private, script.batch
                    )
                    yield
        except Inconclusive as problem:
            raise UsageError(f"the run's script cannot make its batches again: {problem}") from None

    def send(self) -> None:
        """Add the batches, checkpoints and waypoints that were asked for to the store."""
        store = self._proof.store
        with store.backend.lease(), self._batches_of_a_script():
            try:
                for each in self._passes:
                    self._batches.fetch(each)
                # Counted first, so that an interrupted answer is never told as less than it was.
                with home.locked():
                    home.write(_REVEALED, b"".join(sorted(_revealed() | self._rows)))
                store.put_chunks(data.joined(self._batches.fetch(p)) for p in self._passes)
                self._regenerate()
                for index, asked in self.legs.items():
                    self._cut(index, asked)
            except Missing as error:
                raise UsageError(
                    f"{str(error).partition('. ')[0]}. Withheld data lies in the POLSTORE_HOME "
                    "that recorded the run, so reveal from there."
                ) from None
            store.sync()

    @cached_property
    def _trainer(self) -> Trainer:
        proof = self._proof
        device = devices.for_replay("auto", proof.header, proof.log(0).environment)
        assert proof.recipe is not None
        return Trainer(proof.store, proof.header, proof.recipe, proof.graphs, device)

    def _replay(self, index: int) -> Replay:
        log = self._proof.log(index)
        first = self._proof.links[index].step
        threads = log.environment.threads
        seconds = limits.INTERVAL_SECONDS
        return Replay(self._trainer, self._batches.fetch, log, first, threads, seconds)

    def _replay_exactly(self, index: int, *, goes_on: bool = False) -> State:
        """Replay an interval and return its last state, or raise NotReplayable if that is not the
        proof's. With `goes_on` it starts from the state that the trainer holds."""
        proof = self._proof
        start, end = proof.links[index : index + 2]
        state = self._replay(index).run(None if goes_on else proof.checkpoint(start))
        if canonical.digest_of(describe(state, proof.header.chunk_bytes)) != end.state:
            raise NotReplayable(
                f"the checkpoint at step {end.step} does not regenerate exactly here. Reveal on "
                f"the kind of machine that trained, with torch {proof.log(index).environment.torch}"
                ". If this is that machine, its kernels do not repeat themselves, and only a run "
                "with deterministic=True can be given more states later."
            )
        return state

    def _regenerate(self) -> None:
        """Make the dropped checkpoints that were asked for again, and store them."""
        proof = self._proof
        for run in runs_for(proof, [index - 1 for index in self.checkpoints]):
            for index in run:
                state = self._replay_exactly(index, goes_on=index != run[0])
                if index + 1 in self.checkpoints:
                    legs.put_state(proof.store, state, proof.header.chunk_bytes)

    def _cut(self, index: int, asked: list[tuple[int, int]]) -> None:
        """Add waypoints to interval `index`, within each of the legs that were `asked` for.

        Its whole list of waypoints is made anew, so that no lost or false one stays in it.
        """
        proof = self._proof
        whole = self._replay(index)
        start, end = proof.links[index : index + 2]
        self._replay_exactly(index)
        stops = {each.step for each in routes.read(proof.store, end)}
        stops |= {step for leg in asked for step in leg}
        inside = sorted(step for step in stops if start.step < step < end.step)
        before = proof.checkpoint(start)
        waypoints: list[d.Waypoint] = []
        for first, last in pairwise([start.step, *inside, end.step]):
            leg = whole.leg(first, last)
            after, digest = legs.put_state(proof.store, leg.run(before), proof.header.chunk_bytes)
            if (first, last) in asked:
                claimed = Claimed.stored(proof.store, after)
                waypoints += legs.chart(leg, before, claimed, legs.FINE_AIM, cut=True)
            before = after
            waypoints.append(d.Waypoint(last, digest))
        routes.write(proof.store, end, waypoints[:-1])
