"""Where training runs: choosing a device, and seeding it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch

from polstore import torch_private
from polstore.errors import UsageError
from polstore.proof.documents import Environment, Header
from polstore.recipe.state.tensors import CPU, to_raw
from polstore.store import canonical


def _available(kind: str) -> bool:
    return kind == "cpu" or (kind in ("cuda", "mps") and getattr(torch, kind).is_available())


def choose(name: str, recorded: str) -> torch.device:
    """Return the device that a `--device` option names, or raise UsageError if it is absent.

    `auto` prefers the `recorded` kind, which the prover used, since only that can match exactly.
    """
    if name == "auto":
        preferred = (recorded, "cuda", "mps", "cpu")
        return torch.device(next(kind for kind in preferred if _available(kind)))
    try:
        device = torch.device(name)
    except RuntimeError:
        raise UsageError(
            f"--device must be auto, cpu, cuda, cuda:N or mps, not {name!r}."
        ) from None
    absent = device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count()
    if absent or not _available(device.type):
        raise UsageError(f"there is no {name} device to replay on here. Use --device cpu or auto.")
    return device


def for_replay(name: str, header: Header, recorded: Environment) -> torch.device:
    """Return the device to replay a proof on, as `choose` does.

    For portable arithmetic, `auto` takes the CPU in place of MPS: a CPU is exact too, and MPS
    cannot do it.
    """
    device = choose(name, recorded.device)
    return CPU if header.arithmetic and name == "auto" and device.type == "mps" else device


def generators(device: torch.device) -> list[torch.Generator]:
    """Return the default generators that a forward pass on `device` draws from."""
    found = [torch.default_generator]
    if device.type == "cuda":
        torch.cuda.init()
        index = torch.cuda.current_device() if device.index is None else device.index
        found.append(torch.cuda.default_generators[index])
    elif device.type == "mps":
        found.append(torch_private.mps_generator())
    return found


class _Depth(threading.local):
    """How many `Seeded` blocks the current thread is inside."""

    blocks = 0


class Seeded:
    """Seeds the generators for a block, and restores their state after it.

    With a seed of None, it only restores them.
    """

    _depth = _Depth()

    @classmethod
    def is_in_force(cls) -> bool:
        """Whether this thread is inside a block, as when another run has seeded its draws."""
        return cls._depth.blocks > 0

    def __init__(self, generators: list[torch.Generator], seed: int | None) -> None:
        self._generators = generators
        self._seed = seed

    def __enter__(self) -> None:
        self._saved = [generator.get_state() for generator in self._generators]
        self._depth.blocks += 1
        if self._seed is not None:
            for generator in self._generators:
                generator.manual_seed(self._seed)

    def __exit__(self, *_: object) -> None:
        self._depth.blocks -= 1
        for generator, state in zip(self._generators, self._saved, strict=True):
            generator.set_state(state)


@cache
def fingerprint(device: torch.device) -> str:
    """Return a short text that is equal on two devices only if their generators draw alike."""
    if device.type == "meta":
        return "meta"
    # GPUs divide a large draw among their cores, so a small one would not tell models apart.
    size = 4096 if device == CPU else 1 << 20
    with Seeded(generators(device), 1):
        ones = torch.ones(size, dtype=torch.float32, device=device)
        drawn = torch.cat([torch.rand_like(ones), torch.dropout(ones, 0.5, True)])
    return f"{device.type} {canonical.digest(bytes(to_raw(drawn).whole()))[:16]}"


@contextmanager
def default_dtype(dtype: torch.dtype) -> Iterator[None]:
    """Set torch's default type inside the block, for the operators that are given no type."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(before)


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether the error, or one of its causes, means that memory ran out.

    Only CUDA's allocator raises an error of its own class, so messages are searched too.
    """
    if error is None:
        return False
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    words = ("out of memory", "can't allocate memory", "_ALLOC_FAILED")
    is_said = isinstance(error, RuntimeError) and any(each in str(error) for each in words)
    return is_said or is_out_of_memory(error.__cause__)
