"""Answering a challenge: adds exactly the withheld parts that it asks for to the store."""

from collections.abc import Iterable

from polstore import home, limits
from polstore.errors import Missing, NotReplayable, UsageError
from polstore.proof import challenge, data
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.proof.writer import private_store
from polstore.recipe import devices
from polstore.recipe.tensors import to_raws
from polstore.replay.interval import Replay, describe
from polstore.replay.runs import runs_for
from polstore.replay.trainer import Trainer
from polstore.store import canonical
from polstore.store.arrays import lazy, make_arrays
from polstore.store.objects import Location, Store

# The digests of all rows that this user has ever revealed, whatever the run or the root.
_REVEALED = "revealed-rows"


def _revealed() -> set[bytes]:
    return set(data.each_row(home.read(_REVEALED) or b""))


class Reveal:
    """What a challenge asks for. Nothing leaves the prover until `send`.

    Of the data's `rows_total` rows it asks for `rows`, and with earlier ones `rows_so_far`.
    """

    def __init__(self, store: Location, file: Location) -> None:
        asked = self.asked = challenge.read(file)
        proof = self._proof = Proof.find(Store.open(store, cached=False), asked.root)
        if max([*asked.batches, *(index - 1 for index in asked.checkpoints)], default=0) >= max(
            proof.intervals, 1
        ):
            raise UsageError(
                f"{file} asks for parts that the proof does not have. Ask the auditor for a "
                "new one."
            )
        private = private_store(proof.header)
        self._batches = Batches(proof.store, proof.header, proof.datasets, None, private)
        intervals = sorted(set(asked.batches)) if private else []
        self._passes = [each for index in intervals for each in proof.log(index).fed]
        self._rows, everything = self._rows_of(self._passes), set[bytes]()
        if self._passes:
            unbound = (each for log in proof.logs() for each in log.fed if not each.batch.source)
            tables = (bytes(lazy(proof.store, dataset.table).whole()) for dataset in proof.datasets)
            everything = self._rows_of(unbound).union(*map(data.each_row, tables))
        self.batches, self.rows, self.rows_total = (
            len(self._passes),
            len(self._rows),
            len(everything),
        )
        self.rows_so_far = len((_revealed() | self._rows) & everything)
        self.checkpoints = sorted(
            {index for index in asked.checkpoints if not proof.links[index].kept}
        )

    def _rows_of(self, passes: Iterable[d.Fed]) -> set[bytes]:
        """A batch that is not made of rows counts as one."""
        tables = (self._batches.row_table(p) or bytes.fromhex(p.batch.digest) for p in passes)
        return {row for table in tables for row in data.each_row(table)}

    def send(self) -> None:
        store = self._proof.store
        with store.backend.lease():
            try:
                for each in self._passes:
                    self._batches.fetch(each)
                # Counted first, so that an interrupted answer is never told as less than it was.
                with home.locked():
                    home.write(_REVEALED, b"".join(sorted(_revealed() | self._rows)))
                store.put_chunks(data.joined(self._batches.fetch(p)) for p in self._passes)
                self._regenerate()
            except Missing as error:
                raise UsageError(
                    f"{str(error).partition('. ')[0]}. Withheld data lies in the POLSTORE_HOME "
                    "that recorded the run, so reveal from there."
                ) from None
            store.backend.sync()

    def _regenerate(self) -> None:
        proof, size = self._proof, self._proof.header.chunk_bytes
        if not self.checkpoints or proof.recipe is None:
            return
        device = devices.choose("auto", proof.log(0).environment.device)
        trainer = Trainer(proof.store, proof.header, proof.recipe, proof.graphs, device)
        for run in runs_for(proof, [index - 1 for index in self.checkpoints]):
            for index in run:
                log, (start, end) = proof.log(index), proof.links[index : index + 2]
                replay = Replay(
                    trainer,
                    self._batches.fetch,
                    log,
                    start.step,
                    log.environment.threads,
                    limits.INTERVAL_SECONDS,
                )
                state = replay.run(proof.checkpoint(start) if index == run[0] else None)
                if canonical.digest_of(reached := describe(state, size)) != end.state:
                    raise NotReplayable(
                        f"the checkpoint at step {end.step} does not regenerate exactly here. "
                        "Reveal on "
                        f"the kind of machine that trained, with torch {log.environment.torch}."
                    )
                if index + 1 in self.checkpoints:
                    make_arrays(to_raws(state.tensors), size, proof.store.put_chunks)
                    proof.store.backend.sync()
                    proof.store.put_document(reached)
