"""Where a run is in each of its datasets and loaders, and which batches it handed out last."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from polstore.proof import seeds
from polstore.proof.data import LocalRows
from polstore.prover.ranks import Ranks

if TYPE_CHECKING:
    from polstore.prover.loading.loaders import Adopted

# Seeds are worked out for this many steps at a time.
_SEEDS_AHEAD = 32


@dataclass(eq=False)
class Place:
    """Where the next batch of one dataset or loader begins.

    `offset` counts a dataset's rows, or a loader's batches. Its epochs count as the run's only if
    it `is_trained_on`.
    """

    epoch: int = 0
    offset: int = 0
    is_trained_on: bool = False
    has_begun: bool = False

    def begin_pass(self) -> None:
        """Start a pass. If the loop left the last one early, move on to the next epoch. The first
        pass after a resume goes on where the run was."""
        if self.has_begun and self.offset:
            self.end_pass()
        self.has_begun = True

    def end_pass(self) -> None:
        self.epoch += 1
        self.offset = 0

    def train_on(self) -> None:
        self.is_trained_on = True


class Rows(NamedTuple):
    """Where a batch that was handed out lies in a dataset's order: its epoch, and its first row."""

    rows: LocalRows
    epoch: int
    offset: int


@dataclass(eq=False)
class Made:
    """A batch that an adopted loader made: where it lies, and the marks of its tensors.

    If it `can_be_made_again` by an auditor, it is not stored. `is_last` says that it ended its
    epoch. The background thread notes in `taken` which of its tensors a step has been fed.
    """

    loader: int
    place: Place
    epoch: int
    offset: int
    marks: list[str]
    can_be_made_again: bool
    is_last: bool = False
    taken: set[int] = field(default_factory=set)

    @property
    def following(self) -> tuple[int, int]:
        """The epoch and the offset of the batch after this one."""
        return (self.epoch + 1, 0) if self.is_last else (self.epoch, self.offset + 1)


Hint = Rows | Made


class Handed(NamedTuple):
    """A batch, where it lies, and what to call once it has been trained on."""

    batch: Any
    hints: tuple[Hint, ...] = ()
    on_use: Callable[[], None] | None = None


def name_of(loader: int) -> str:
    """Return the key in `Position.places` of the loader with that number."""
    return f"loader {loader}"


def _only_batches(handed: Iterator[Handed]) -> Iterator[Any]:
    return (each.batch for each in handed)


class Position:
    """A run's place in each of its datasets and loaders, and the seeds of their batches.

    `on_next` is called before each batch is made, and `deliver` hands an epoch's batches to the
    loop. `seed_of` is the run's signer and nonce. A script under `polstore run` also has a
    `script_seed`, from which its loaders' seeds derive.
    """

    def __init__(
        self,
        seed_of: tuple[str, int],
        ranks: Ranks,
        on_next: Callable[[], None],
        script_seed: int | None,
    ) -> None:
        self.seed_of = seed_of
        self.rank = ranks.rank
        self.ranks = ranks.count
        self.on_next = on_next
        self.script_seed = script_seed
        self.deliver: Callable[[Iterator[Handed]], Iterator[Any]] = _only_batches
        self.places: dict[str, Place] = {}
        # The place of the dataset or loader that gave the last batch.
        self.latest = Place()
        # Where the last few batches came from.
        self.hints: deque[Hint] = deque(maxlen=4)
        self.loaders: list[Adopted] = []
        # The last datasets that were read: each with its collate_fn and, if they are fixed, rows.
        self.scanned: deque[tuple[Any, Any, LocalRows | None]] = deque(maxlen=8)
        self._seeds: dict[tuple[int, int], int] = {}

    def seed_for(self, step: int, turn: int) -> int:
        """Return the seed for the forward pass numbered `turn` in a step.

        Seeds are worked out for many steps at a time, which is several times faster than one by
        one.
        """
        if (step, turn) not in self._seeds:
            self._seeds = {key: seed for key, seed in self._seeds.items() if key[0] >= step}
            for ahead in range(step, step + _SEEDS_AHEAD):
                self._seeds[ahead, turn] = seeds.for_pass(*self.seed_of, ahead, self.rank, turn)
        return self._seeds[step, turn]

    def remember_at_least(self, count: int) -> None:
        """Keep the hints for at least the last `count` batches, so that a batch is recognised even
        if that many are fetched before a step takes it."""
        if count > (self.hints.maxlen or 0):
            self.hints = deque(self.hints, count)

    @property
    def epoch(self) -> int:
        """The number of finished epochs, summed over all data that was trained on."""
        return sum(place.epoch for place in self.places.values() if place.is_trained_on)

    def saved(self) -> dict[str, list[int]]:
        """Return the places as plain lists, for `restore`."""
        return {name: [p.epoch, p.offset, int(p.is_trained_on)] for name, p in self.places.items()}

    def restore(self, saved: dict[str, list[int]]) -> None:
        self.places = {name: Place(e, offset, bool(t)) for name, (e, offset, t) in saved.items()}
