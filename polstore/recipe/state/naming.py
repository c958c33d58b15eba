"""Numbers for the tensors that a proof names.

A prover chooses names freely, so a name itself must say nothing that is not paid for. Each becomes
a kind and a number, in a way that gives any two tensors different ones, and that gives a model's
layers like steps from one to the next.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from polstore.proof import documents as d
from polstore.store.arrays import Array

# The key under which the first checkpoint holds a constant, if it does.
KeyInStart = Callable[[Array], str | None]
MODEL = "model"
CONSTANT = "constant"
_CARRIED = re.compile(rf"{d.CARRIED}(0|[1-9][0-9]{{0,9}})")


class Name(NamedTuple):
    kind: str
    number: int


class Naming:
    def __init__(self, recipe: d.Recipe, key_in_start: KeyInStart = lambda _: None) -> None:
        self._key_in_start = key_in_start
        self.positions = {slot.name: position for position, slot in enumerate(recipe.tensors)}
        self._keys = {slot.key: position for position, slot in enumerate(recipe.tensors)}
        self._constants: dict[Array, Name] = {}

    def of_key(self, key: str) -> Name:
        if key in self._keys:
            return Name(MODEL, self._keys[key])
        index, parameter, field = d.split_optimizer_key(key)
        if key.startswith("optimizer/") and parameter in self.positions:
            return Name(f"optimizer/{index}/{field}", self.positions[parameter])
        if found := _CARRIED.fullmatch(key):
            return Name(d.CARRIED, int(found[1]))
        return Name(f"={key}", 0)

    def of_constant(self, array: Array) -> Name:
        """Others than the start's are numbered as they come, since each is paid for or known."""
        if array not in self._constants:
            key = self._key_in_start(array)
            own = Name(CONSTANT, len(self._constants))
            first = None if key is None else self.of_key(key)
            self._constants[array] = first._replace(kind=f"first {first.kind}") if first else own
        return self._constants[array]

    def of_source(self, node: d.Node, constants: Sequence[Array]) -> Name | None:
        """For a node that only gives a tensor which the graph did not make."""
        match node.op, node.args:
            case "state" | "gradient", (str(name), *_) if name in self.positions:
                return Name(f"{node.op} by name", self.positions[name])
            case "state", (str(key), *_):
                return self.of_key(key)
            case "constant", (int(position), *_) if -len(constants) <= position < len(constants):
                return self.of_constant(constants[position])
            case "input", (int(feed), int(position)):
                return Name(f"input {position}", feed)
        return None
