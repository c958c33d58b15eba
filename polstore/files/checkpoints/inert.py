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
    """Stands in for an object of any class, and keeps what that would have been made from."""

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
        """What is put into a list or a set of an unknown class is of no use here."""

    extend = add = append


class CarriesCode(UsageError):
    """Unpickling the file as usual would run code."""


def carries_code(path: Path, name: str) -> CarriesCode:
    return CarriesCode(
        f"{path} is a pickle that would run code ({name}), so it was not loaded. Save "
        "`model.state_dict()` and plain values only, or use safetensors."
    )


class Unpickler(pickle.Unpickler):
    """`ours` are our own functions that stand for some names. `named` collects the others."""

    def __init__(self, path: Path, data: bytes, ours: Mapping[str, Callable[..., Any]]) -> None:
        # Python sets memory aside by the lengths and places that a pickle states.
        for operation, argument, _ in pickletools.genops(scanned := io.BytesIO(data)):
            if operation.name.endswith("PUT") and not 0 <= (argument or 0) < len(data):
                raise ValueError("it numbers more objects than it has")
        super().__init__(io.BytesIO(data), encoding="latin1")
        self._path = path
        self._ours = ours
        # Whether nothing follows this pickle.
        self.has_ended = scanned.tell() == len(data)
        self.named: dict[str, None] = {}

    def find_class(self, module: str, name: str) -> Any:
        """Each result is made afresh, since a pickle can set attributes on it."""
        whole = f"{module}.{name}"
        is_builtin = module in ("builtins", "__builtin__")
        if own := self._ours.get(whole):
            return lambda *args: own(*args)
        if module in _HOSTILE_MODULES or (is_builtin and name in _HOSTILE_BUILTINS):
            raise carries_code(self._path, whole)
        self.named[whole] = None
        return type("Inert", (Inert,), {"name": whole})
