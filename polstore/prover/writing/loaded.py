"""The batches of adopted loaders: recognising them in what a step was fed, and keeping a script's
for as long as the recorder may replay them."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from torch import Tensor

from polstore.proof import data
from polstore.proof import documents as d
from polstore.prover.loading import marks
from polstore.prover.loading.position import Hint, Made
from polstore.prover.observe.live import LiveFeed, LivePass
from polstore.store.arrays import Raw

Picks = tuple[int, ...]


class Recognizer:
    """Goes by values, so a batch may have been copied, at any time and by any thread."""

    def __init__(self) -> None:
        # For each loader, the batch that was fed last. And all picks so far, the latest first.
        self._last: dict[int, Made] = {}
        self._picks: list[Picks] = []

    def _picks_in(self, made: Made, own: Sequence[str]) -> Picks | None:
        """Two tensors of a batch may be equal by chance, and picks that vary would cost freedom."""
        if not {*own} <= {*made.marks}:
            return None
        for picks in self._picks:
            if max(picks) < len(made.marks) and [made.marks[pick] for pick in picks] == own:
                return picks
        return tuple(map(made.marks.index, own))

    def _is_ahead(self, made: Made) -> bool:
        last = self._last.get(made.loader, made)
        return (made.epoch, made.offset) >= (last.epoch, last.offset)

    def find(self, hints: Sequence[Hint], tensors: Sequence[Tensor]) -> tuple[Made, Picks] | None:
        """Of equal batches, the earliest whose tensors have not been fed yet."""
        candidates = [hint for hint in hints if isinstance(hint, Made) and self._is_ahead(hint)]
        if not (candidates and tensors):
            return None
        own = [*map(marks.mark, tensors)]
        fitting = [(made, picks) for made in candidates if (picks := self._picks_in(made, own))]
        if not fitting:
            return None
        made, picks = next(
            (each for each in fitting if not each[0].taken >= {*each[1]}), fitting[0]
        )
        made.taken |= {*picks}
        made.place.train_on()
        self._last[made.loader] = made
        self._picks = [picks, *(each for each in self._picks[:15] if each != picks)]
        return made, picks


class Spool:
    """Files with the batches since the last checkpoint. Without a `folder` it keeps nothing."""

    def __init__(self, folder: Path | None, rank: int) -> None:
        self._folder = folder
        self._rank = rank
        # By a batch's digest, the latest step's use of it.
        self._users: dict[str, LivePass | LiveFeed] = {}

    def _path(self, rank: int, batch: d.Batch) -> Path:
        assert self._folder is not None
        return self._folder / f"{rank}-{batch.digest}"

    def put(self, each: LivePass | LiveFeed, tensors: Sequence[Raw]) -> None:
        if self._folder and each.batch:
            self._folder.mkdir(parents=True, exist_ok=True)
            with self._path(self._rank, each.batch).open("wb") as file:
                file.writelines(tensor.whole() for tensor in tensors)
            self._users[each.batch.digest] = each

    def load(self, each: d.Fed) -> list[Raw]:
        return data.split(each.batch, memoryview(self._path(each.rank, each.batch).read_bytes()))

    def drop(self, committed: Iterable[LivePass | LiveFeed]) -> None:
        for each in committed:
            if each.batch and self._users.get(each.batch.digest) is each:
                del self._users[each.batch.digest]
                self._path(self._rank, each.batch).unlink(missing_ok=True)
