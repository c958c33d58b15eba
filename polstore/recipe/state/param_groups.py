"""State that an optimizer keeps in its `param_groups`, such as a count of steps."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from polstore.proof.documents import group_key
from polstore.recipe.state.live_model import State
from polstore.recipe.state.optimizers import SETTINGS


def _marks(optimizer: torch.optim.Optimizer) -> dict[tuple[int, str], Any]:
    """Return, by group number and field, a value that changes whenever the field does.

    Only numbers and tensors that are not known settings are covered.
    """
    return {
        (number, field): (id(value), value._version) if isinstance(value, Tensor) else value
        for number, group in enumerate(optimizer.param_groups)
        for field, value in group.items()
        if field not in SETTINGS and (isinstance(value, Tensor) or type(value) in (int, float))
    }


def _copied(group: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: value.clone() if isinstance(value, Tensor) else value for key, value in group.items()
    }


class GroupState(ExitStack):
    """Watches optimizers, given by their index, for state that they keep in `param_groups`.

    A field counts as state, and not as a setting, once a step of its optimizer has changed it.
    Closing this removes the hooks.
    """

    def __init__(self, optimizers: Mapping[int, torch.optim.Optimizer]) -> None:
        super().__init__()
        self._groups = {index: each.param_groups for index, each in optimizers.items()}
        self._first = {
            i: [_copied(group) for group in groups] for i, groups in self._groups.items()
        }
        self._fields: set[tuple[int, int, str]] = set()
        self._marked: dict[tuple[int, str], Any] = {}
        for index, optimizer in optimizers.items():
            self.callback(optimizer.register_step_pre_hook(self._before).remove)
            self.callback(optimizer.register_step_post_hook(partial(self._after, index)).remove)

    def _before(self, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        self._marked = _marks(optimizer)

    def _after(self, index: int, optimizer: torch.optim.Optimizer, *_: Any) -> None:
        for (number, field), mark in _marks(optimizer).items():
            if self._marked.get((number, field)) != mark:
                self._fields.add((index, number, field))

    def add_to(self, state: State) -> None:
        """Add the present value of each field that is state to `state`."""
        for index, number, field in self._fields:
            value = self._groups[index][number][field]
            held: dict[str, Any] = state.tensors if isinstance(value, Tensor) else state.values
            held[group_key(index, number, field)] = value

    def undo_in(self, groups: Mapping[int, Sequence[dict[str, Any]]]) -> None:
        """Reset the fields that are state to what they were before any step.

        `groups` has each optimizer's groups by its index: the watched ones, or copies of them.
        """
        for index, number, field in self._fields:
            groups[index][number].pop(field)
            first = self._first[index][number]
            if field in first:
                groups[index][number][field] = copy.deepcopy(first[field])

    def forget(self) -> None:
        """Reset the watched groups' state, and count no field as state any longer."""
        self.undo_in(self._groups)
        self._fields.clear()

    def put(self, key: str, value: Any) -> None:
        """Set the field that a checkpoint key names, and count it as state."""
        _, index, number, field = key.split("/", 3)
        self._groups[int(index)][int(number)][field] = value
        self._fields.add((int(index), int(number), field))
