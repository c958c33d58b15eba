"""Seeds everything that a sampler or a transform may draw from."""

import random
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# A search through an object's attributes stops after this many objects.
_OBJECTS = 2000
# It does not look into a list that has more than this many items.
_ITEMS = 64
_SEED_ATTRIBUTES = ("seed", "initial_seed")
_RANK_ATTRIBUTES = ("num_replicas", "num_processes", "world_size")


def random_state() -> tuple[Any, Any, Tensor]:
    """Return the states of the default generators of Python, NumPy and torch's CPU."""
    return random.getstate(), np.random.get_state(), torch.get_rng_state()


def set_random_state(python: Any, numpy: Any, cpu: Tensor) -> None:
    random.setstate(python)
    np.random.set_state(numpy)
    torch.set_rng_state(cpu)


def seed_defaults(seed: int) -> None:
    """Seed the default generators of Python, NumPy and torch's CPU."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the default generators for a block, and then give the user's streams back."""
    saved = random_state()
    seed_defaults(seed)
    try:
        yield
    finally:
        set_random_state(*saved)


def parts_of(*roots: Any) -> list[Any]:
    """Return the roots and the objects that can be reached from them through attributes and short
    lists, such as a loader's samplers and transforms. Plain values and tensors are left out."""
    found: dict[int, Any] = {}
    waiting = deque(roots)
    while waiting and len(found) < _OBJECTS:
        part = waiting.popleft()
        is_plain = isinstance(part, str | int | float | Tensor | type | ModuleType | None)
        if is_plain or id(part) in found:
            continue
        found[id(part)] = part
        if isinstance(part, list | tuple):
            if len(part) <= _ITEMS:
                waiting += part
        else:
            waiting += getattr(part, "__dict__", {}).values()
    return [*found.values()]


def generators_among(parts: Sequence[Any]) -> list[Any]:
    return [part for part in parts if isinstance(part, _GENERATORS)]


def reseed(generators: Sequence[Any], seed: int) -> None:
    """Seed generators that a sampler, a dataset or a transform keeps for itself."""
    for number, generator in enumerate(generators, 1):
        own = (seed + number) % 2**32
        if isinstance(generator, torch.Generator):
            generator.manual_seed(own)
        elif isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(own).state
        else:
            generator.seed(own)


def shares_out(parts: Sequence[Any]) -> bool:
    """Whether one of a loader's parts divides the data among ranks, which must then draw alike."""
    return any(name in getattr(part, "__dict__", ()) for part in parts for name in _RANK_ATTRIBUTES)


def begin_epoch(parts: Sequence[Any], epoch: int, seed: int) -> None:
    """Tell the parts of a loader which epoch begins, and seed whatever they shuffle with."""
    for part in parts:
        if callable(getattr(type(part), "set_epoch", None)):
            part.set_epoch(epoch)
            for name in _SEED_ATTRIBUTES:
                if type(getattr(part, "__dict__", {}).get(name)) is int:
                    setattr(part, name, seed % 2**31)
    reseed(generators_among(parts), seed)
