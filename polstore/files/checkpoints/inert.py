"""Loads a pickle without importing or calling anything that it names."""

import io
import pickle
import pickletools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from polstore.errors import UsageError

# Nothing is ever run. But a file that names these is made to attack, and should not be vouched for.
_HOSTILE_MODULES = {"os", "posix", "nt", "subprocess", "shutil", "socket", "pty", "runpy", "sys"}
_HOSTILE_BUILTINS = {"eval", "exec", "compile", "open", "__import__"}


class Inert(dict[Any, Any]):
    """A stand-in for an object of any class. It keeps the class's `name`, and the `args`, `state`
    and items from which the object would have been made."""

    name = ""
    args: tuple[Any, ...] = ()
    state: Any = None

    def __new__(cls, *args: Any, **_: Any) -> "Inert":
        made = super().__new__(cls)
        made.args = args
        return made

    def __init__(self, *_: Any, **__: Any) -> None:
        super().__init__()

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __call__(self, *args: Any, **_: Any) -> "Inert":
        return Inert(*args)

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def append(self, _: Any) -> None:
        """Drop the item, since nothing reads a list or a set of an unknown class."""

    extend = add = append


class CarriesCode(UsageError):
    """Unpickling the file as usual would run code."""


def carries_code(path: Path, name: str) -> CarriesCode:
    """Return the error for a pickle that would run `name`."""
    return CarriesCode(
        f"{path} is a pickle that would run code ({name}), so it was not loaded. Save "
        "`model.state_dict()` and plain values only, or use safetensors."
    )


class Unpickler(pickle.Unpickler):
    """An unpickler that makes an `Inert` in place of each object, and imports nothing.

    `ours` has our own functions that stand in for some dotted names. `named` collects all other
    names that the pickle asks for.
    """

    def __init__(self, path: Path, data: bytes, ours: Mapping[str, Callable[..., Any]]) -> None:
        # Python sets memory aside by the lengths and places that a pickle states.
        scanned = io.BytesIO(data)
        for operation, argument, _ in pickletools.genops(scanned):
            if operation.name.endswith("PUT") and not 0 <= (argument or 0) < len(data):
                raise ValueError("it numbers more objects than it has")
        super().__init__(io.BytesIO(data), encoding="latin1")
        self._path = path
        self._ours = ours
        # Whether nothing follows this pickle.
        self.has_ended = scanned.tell() == len(data)
        self.named: dict[str, None] = {}

    def find_class(self, module: str, name: str) -> Any:
        """Return a stand-in for a class or function, or raise `CarriesCode` for a hostile one. Each
        stand-in is made afresh, since a pickle can set attributes on it."""
        whole = f"{module}.{name}"
        is_builtin = module in ("builtins", "__builtin__")
        if own := self._ours.get(whole):
            return lambda *args: own(*args)
        if module in _HOSTILE_MODULES or (is_builtin and name in _HOSTILE_BUILTINS):
            raise carries_code(self._path, whole)
        self.named[whole] = None
        return type("Inert", (Inert,), {"name": whole})
