"""What each tensor of a trainer's checkpoints is for, as far as names and shapes tell.

A wrong guess leaves no tensor unwatched: what is not the model or its state counts as read.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from polstore.files.checkpoints import saved, state_dicts
from polstore.files.checkpoints.state_dicts import StateDict
from polstore.progress.roles import Roles
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.store.dtypes import is_float

_STATISTICS = re.compile(r"(running|moving)_(mean|var(iance)?)$")


def _shapes(found: StateDict) -> Counter[tuple[int, ...]]:
    """Count a state dict's tensors by shape, apart from scalars."""
    return Counter(tensor.raw.shape for tensor in found.tensors.values() if tensor.raw.shape)


def _models(found: Sequence[StateDict], published: StateDict) -> list[StateDict]:
    """Return the state dicts that the published model could be a copy of, such as the weights and
    their average. If none has its shapes, return the likeliest model."""
    own = [each for each in found if not each.is_of_the_training]
    return [each for each in own if _shapes(each) == _shapes(published)] or [*found[:1]]


def _state(
    last: d.Checkpoint, model: Sequence[str], names: Iterable[str]
) -> dict[str, dict[str, str]]:
    """Guess the keys of each weight's optimizer state, by field.

    Each weight is paired with other tensors of its shape, in their order. A field is what is left
    of such a tensor's key without numbers and without the weights' `names`.
    """
    weights: dict[tuple[int, ...], list[str]] = {}
    for key in model:
        weights.setdefault(last.arrays[key].shape, []).append(key)
    named = re.compile("|".join([*map(re.escape, sorted(names, key=len, reverse=True)), r"\d+"]))
    state: dict[str, dict[str, str]] = {}
    taken: Counter[tuple[str, tuple[int, ...]]] = Counter()
    for key in _in_order(last.arrays.keys() - {*model}):
        array = last.arrays[key]
        field = named.sub("", key)
        alike = weights.get(array.shape, [])
        position = taken[field, array.shape]
        if array.shape and is_float(array.dtype) and position < len(alike):
            state.setdefault(alike[position], {})[field] = key
            taken[field, array.shape] += 1
    return state


def _in_order(keys: Iterable[str]) -> list[str]:
    """Sort keys with their numbers in numeric order, so that 2 comes before 10."""
    return sorted(keys, key=lambda key: re.sub(r"\d+", lambda number: number[0].zfill(20), key))


def of(proof: Proof, published: StateDict, last: d.Checkpoint) -> tuple[Roles, int]:
    """Return the roles of the checkpoints' tensors, and how many copies of the model they hold."""
    models = _models(state_dicts.of(saved.read(proof.store, last)), published)
    model = _in_order({key for each in models for key in each.keys})
    state = _state(last, model, {name for each in models for name in each.tensors if len(name) > 3})
    paired = {key for fields in state.values() for key in fields.values()}
    statistics = {k for k in model if _STATISTICS.search(k) and len(last.arrays[k].shape) == 1}
    everything = last.arrays.keys() | proof.checkpoint(proof.links[0]).arrays.keys()
    roles = Roles(
        searched=[*last.arrays],
        model=model,
        trained={*model} - statistics,
        read=everything - paired - statistics,
        statistics=statistics,
        state=state,
        check=lambda checkpoint, step: None,
    )
    return roles, max(len(models), 1)
