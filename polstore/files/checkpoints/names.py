"""Matches a file's tensor names to a model's, across the prefixes that wrappers add."""

from collections.abc import Collection, Mapping
from typing import TypeVar

from polstore.errors import UsageError

T = TypeVar("T")
_WRAPPERS = {"_orig_mod", "_checkpoint_wrapped_module", "_fsdp_wrapped_module", "_forward_module"}


def is_extra_state(name: str) -> bool:
    """Whether a key names what a module's `get_extra_state` gave, which no step changes."""
    return name.rpartition(".")[2] == "_extra_state"


def _cleaned(name: str) -> str:
    """Return a name without the parts that wrappers such as torch.compile and FSDP add."""
    return ".".join(part for part in name.split(".") if part not in _WRAPPERS)


def _prefixes(names: Collection[str]) -> list[str]:
    """The dotted prefixes that all the names share, shortest first."""
    parts = next(iter(names)).split(".")[:-1]
    candidates = ("".join(f"{part}." for part in parts[:n]) for n in range(len(parts) + 1))
    return [prefix for prefix in candidates if all(name.startswith(prefix) for name in names)]


def rename(found: Mapping[str, T], wanted: Collection[str], file: object) -> dict[str, T]:
    """Return `found` with names that match as many of `wanted` as possible.

    Wrappers' parts are dropped, and one prefix that all names share may be swapped for another.
    `file` is only for the message.
    """
    cleaned = {_cleaned(name): value for name, value in found.items()}
    if len(cleaned) != len(found):
        raise UsageError(f"{file} holds a tensor both with and without a wrapper's prefix.")
    if not wanted or not cleaned:
        return cleaned
    options = [
        {added + name.removeprefix(removed): value for name, value in cleaned.items()}
        for removed in _prefixes(cleaned)
        for added in _prefixes(wanted)
    ]
    known = set(wanted)
    return max(options, key=lambda option: len(option.keys() & known))
