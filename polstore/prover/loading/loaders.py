"""`run.batches(loader)`: the user's own loader, with seeds that they did not choose."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from polstore.proof import seeds
from polstore.prover.loading import makers
from polstore.prover.loading.epochs import Epochs
from polstore.prover.loading.position import Handed, Made, Place, Position, name_of

# A batch is recognised if a step takes it within this many further ones.
_REMEMBERED = 256


class Trial(NamedTuple):
    """Whether a loader gave the same first batch for the same seeds, and another for others."""

    repeats: bool = True
    depends_on_seeds: bool = True


class Adopted:
    """Like a DataLoader: each pass over it is the next epoch, or the rest of a resumed one.

    Loaders are numbered in the order in which the script first gives them to `run.batches`.
    """

    def __init__(self, position: Position, loader: Any) -> None:
        self._position = position
        self._loader = loader
        self.maker = makers.adopt(loader)
        known = position.loaders
        self._first = next((k for k in known if k.maker.identity == self.maker.identity), self)
        if self._first is self:
            known.append(self)
        self.number = known.index(self._first)
        self.trial: Trial | None = None
        self._making: Iterator[makers.Marked] | None = None
        position.remember_at_least(_REMEMBERED)

    def __len__(self) -> int:
        return len(self._loader)

    def __getattr__(self, name: str) -> Any:
        """Loops read a loader's `dataset`, `sampler` or `batch_size`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._loader, name)

    def allow_fetching_ahead(self, count: int) -> None:
        """Batches are recognised even if that many are fetched before a step takes the first."""
        self._position.remember_at_least(count)

    def epoch(self, number: int) -> makers.Epoch:
        at = self._position
        origin = at.seed_of if at.script_seed is None else (seeds.SCRIPT, at.script_seed)
        return makers.Epoch(origin, self.number, number, at.rank)

    def try_once(self) -> None:
        """Only numbered rows can be fetched again without moving the loader on."""
        maker = self.maker.inner if isinstance(self.maker, makers.Accelerated) else self.maker
        self.trial, own = Trial(), self.epoch(0)
        if isinstance(maker, makers.Indexed) and (
            made := maker.first_batches([own, own, own._replace(origin=("another", 0))])
        ):
            first, again, other = (marks for _, marks in made)
            self.trial = Trial(repeats=first == again, depends_on_seeds=first != other)

    def __iter__(self) -> Iterator[Any]:
        return self._position.deliver(self._pass())

    def _pass(self) -> Iterator[Handed]:
        at = self._position
        first = self._first
        at.on_next()
        if at.script_seed is not None and first.trial is None:
            first.try_once()
        can_be_made_again = bool(first.trial and first.trial.repeats)
        place = at.places.setdefault(name_of(self.number), Place())
        making = first._making
        if making is None:
            place.begin_pass()
            making = self.maker.batches(self.epoch(place.epoch), place.offset)
        epoch = self.epoch(place.epoch)
        made = None
        for batch, marks in making:
            if self.maker.goes_on:
                first._making = making
            where = self.number, place, epoch.number, place.offset
            made = Made(*where, marks, can_be_made_again)
            at.hints.append(made)
            place.offset += 1
            at.latest = place
            yield Handed(batch, (made,), place.train_on)
            at.on_next()
        if made:
            made.is_last = True
        first._making = None
        place.end_pass()


def of(
    position: Position, source: Any, size: int | None, options: dict[str, Any]
) -> Epochs | Adopted:
    """What `run.batches` returns. Under `polstore run`, a dataset gets a loader too."""
    if size is None and not options:
        return Adopted(position, source)
    epochs = Epochs(position, source, size, dict(options))
    is_stream = isinstance(source, IterableDataset)
    if position.script_seed is None or (is_stream and position.ranks > 1):
        return epochs
    sampler: Any = None
    if not is_stream:
        sampler = DistributedSampler(source, position.ranks, position.rank, drop_last=True)
    own: dict[str, Any] = options | {"shuffle": None, "sampler": sampler}
    return Adopted(position, DataLoader(source, size, **own))
