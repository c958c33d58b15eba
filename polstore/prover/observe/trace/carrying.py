"""Tensors that one step leaves to a later one, and that so belong in the checkpoints.

Most are found when the next step reads them, and are handed over that one boundary. Those that are
read again or changed, or that follow the weights as an average does, are kept for as long as the
loop holds them.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import count

import torch
from torch import Tensor

from polstore.proof.documents import CARRIED
from polstore.prover.observe.trace.places import Map, Place, address_of
from polstore.prover.observe.trace.slicing import Analysis
from polstore.prover.observe.trace.sources import FromEarlier
from polstore.prover.observe.trace.tape import Tape

# Each kind has keys of its own, so that all ranks number their copies of the weights alike.
_COPY, _READ_AGAIN, _HANDED, _KINDS = range(4)
# A loop that saves the weights at every step must not have them all in every checkpoint.
_COPIES_OF_A_WEIGHT = 4
# A resumed run waits this many steps for the loop to read what the last run carried.
_STEPS_TO_ADOPT = 100


def _free_keys(kind: int, taken: Collection[str]) -> Iterator[str]:
    return (key for number in count(kind, _KINDS) if (key := f"{CARRIED}{number}") not in taken)


class Carrying:
    def __init__(self, parameters: Iterable[Tensor]) -> None:
        weights = [*parameters]
        self._shapes = Counter(tuple(weight.shape) for weight in weights)
        self._bytes = Counter(weight.nbytes for weight in weights)
        self._kept: dict[str, Place] = {}
        self._orphans: dict[str, Tensor] = {}
        self._patience = _STEPS_TO_ADOPT

    def tensors(self) -> dict[str, Tensor]:
        """All that is kept, but for what the loop has let go of."""
        alive = {key: t for key, place in self._kept.items() if (t := place.tensor()) is not None}
        if len(alive) < len(self._kept):
            self._kept = {key: self._kept[key] for key in alive}
        return alive | self._orphans

    def resume(self, tensors: Mapping[str, Tensor]) -> None:
        """The loop has made its objects anew, so they can only be told by their values."""
        self._orphans = dict(tensors)

    def adopt(self, tensor: Tensor) -> str | None:
        for key, orphan in self._orphans.items():
            alike = (orphan.dtype, orphan.shape) == (tensor.dtype, tensor.shape)
            if alike and (place := Place.of(tensor)).is_dense and orphan.equal(tensor.cpu()):
                self._kept[key] = place
                del self._orphans[key]
                return key
        return None

    def _copies(self, tape: Tape, analysis: Analysis) -> Iterator[Place]:
        """Where the tensors lie that follow the weights, in the order in which they were made."""
        roots = analysis.copies
        found: dict[int, Place] = {}
        for beside in tape.spans.by_storage.values():
            found |= {n: place for place, n in beside if n in roots and place.storage() is not None}
        for weak, node, dtype in tape.made.values():
            if node in roots and (storage := weak()) is not None and (size := storage.nbytes()):
                start = storage.data_ptr()
                length = size // dtype.itemsize
                found[node] = Place(weak, start, start + size, dtype, (length,), (1,))
        # A tensor that is still there has the shape, and says whether autograd is only holding it.
        for known, node, _ in [*tape.known.values()] if found else ():
            root = analysis.roots[node]
            tensor = known()
            if root in found and tensor is not None and address_of(tensor) == found[root].start:
                if tensor.grad_fn is not None:
                    del found[root]
                elif (place := Place.of(tensor)).end == found[root].end and place.is_dense:
                    found[root] = place
        return (found[root] for root in sorted(found))

    def _has_room_for(self, place: Place, sizes: Counter[int]) -> bool:
        size = place.end - place.start
        is_flat = len(place.shape) == 1
        if not (place.dtype.is_floating_point or place.dtype == torch.uint8) or not place.is_dense:
            return False
        weights = self._shapes[place.shape] or (self._bytes[size] if is_flat else 0)
        return sizes[size] < _COPIES_OF_A_WEIGHT * max(weights, self._bytes[size]) * bool(weights)

    def extend(
        self,
        tape: Tape,
        analysis: Analysis,
        state: Mapping[str, Tensor],
        gained: Collection[Tensor],
    ) -> bool:
        """At a step's end, keep what later steps may read, and return whether any is new. The
        `state` is held already. The model has `gained` buffers, such as a pruning mask."""
        kept = analysis.slice.kept if analysis.has_earlier else ()
        earlier = ((node, tape.captures.get(node)) for node in kept)
        again = [
            each.place
            for node, each in earlier
            if isinstance(each, FromEarlier) and (each.again or analysis.is_written(node))
        ]
        if gained:
            made = {id(weak()) for weak, _, _ in tape.made.values()}
            again += [Place.of(t) for t in gained if id(t.untyped_storage()) in made]
        copies = [*self._copies(tape, analysis)] if analysis.copies else []
        if not again and not copies:
            return False
        held = Map[str]()
        alive = self.tensors()
        before = len(self._kept)
        for key, tensor in {**state, **alive}.items():
            if address_of(tensor) and tensor.numel():
                held.add(Place.of(tensor), key)
        sizes = Counter(place.end - place.start for place in self._kept.values())
        taken = {*self._kept, *self._orphans, *tape.holdings.names}
        for kind, places in ((_COPY, copies), (_READ_AGAIN, again)):
            keys = _free_keys(kind, taken)
            for place in (each for each in places if each.storage() is not None and each.is_dense):
                is_wanted = kind == _READ_AGAIN or (
                    place.shape and self._has_room_for(place, sizes)
                )
                if is_wanted and not held.around(place):
                    self._kept[key := next(keys)] = place
                    held.add(place, key)
                    sizes[place.end - place.start] += 1
        return len(self._kept) > before

    def grow_older(self) -> None:
        self._patience -= 1
        if not self._patience:
            self._orphans = {}

    def keys_to_hand(self, taken: Collection[str]) -> Iterator[str]:
        return _free_keys(_HANDED, taken)
