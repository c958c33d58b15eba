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

# For each tensor that a step was fed, its position in the loader's batch.
Picks = tuple[int, ...]


class Recognizer:
    """Finds which batch of an adopted loader a step was fed.

    It goes by values, so a batch may have been copied, at any time and by any thread.
    """

    def __init__(self) -> None:
        # For each loader, the batch that was fed last.
        self._last: dict[int, Made] = {}
        # The recent picks, the latest first.
        self._picks: list[Picks] = []

    def _picks_in(self, made: Made, own: Sequence[str]) -> Picks | None:
        """Return where the tensors with the marks `own` are in that batch, or None if one is
        missing.

        Earlier picks are preferred: two tensors of a batch may be equal by chance, and picks that
        vary would cost freedom.
        """
        if not {*own} <= {*made.marks}:
            return None
        for picks in self._picks:
            if max(picks) < len(made.marks) and [made.marks[pick] for pick in picks] == own:
                return picks
        return tuple(map(made.marks.index, own))

    def _is_ahead(self, made: Made) -> bool:
        """Whether this batch is its loader's last fed one, or comes after that."""
        last = self._last.get(made.loader, made)
        return (made.epoch, made.offset) >= (last.epoch, last.offset)

    def find(self, hints: Sequence[Hint], tensors: Sequence[Tensor]) -> tuple[Made, Picks] | None:
        """Return the hinted batch that holds these tensors and their positions in it, or None.

        Of equal batches it takes the earliest whose tensors have not been fed yet, and marks them
        as fed.
        """
        candidates = [hint for hint in hints if isinstance(hint, Made) and self._is_ahead(hint)]
        if not (candidates and tensors):
            return None
        own = [*map(marks.mark, tensors)]
        fitting = [(made, picks) for made in candidates if (picks := self._picks_in(made, own))]
        if not fitting:
            return None
        unfed = [(made, picks) for made, picks in fitting if not made.taken.issuperset(picks)]
        made, picks = (unfed or fitting)[0]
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
        """Return the tensors of a logged batch, whichever rank put it here."""
        return data.split(each.batch, memoryview(self._path(each.rank, each.batch).read_bytes()))

    def drop(self, committed: Iterable[LivePass | LiveFeed]) -> None:
        """Delete the files of these passes' batches, unless a later pass has the same batch."""
        for each in committed:
            if each.batch and self._users.get(each.batch.digest) is each:
                del self._users[each.batch.digest]
                self._path(self._rank, each.batch).unlink(missing_ok=True)
