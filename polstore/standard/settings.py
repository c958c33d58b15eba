"""The optimizers' settings over a run."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any, NamedTuple

from polstore.proof import documents as d
from polstore.standard import schedules


class Setting(NamedTuple):
    """One setting of an optimizer's group, such as `lr` or `betas.0`, at each of its updates."""

    optimizer: int
    group: int
    name: str
    values: list[Any]

    @property
    def varies(self) -> bool:
        return any(value != self.values[0] for value in self.values)

    def formula(self) -> str | None:
        """Return the listed schedule that the values follow, in words, or None."""
        if not all(type(value) in (int, float) for value in self.values):
            return None
        return schedules.in_words(self.values, may_be_mirrored=self.name != "lr")


def _flat(settings: d.Settings) -> Iterator[tuple[str, Any]]:
    """Yield each setting's name and value, with a list split up as `betas.0` and `betas.1`."""
    for name, value in settings.items():
        if isinstance(value, list):
            yield from ((f"{name}.{place}", item) for place, item in enumerate(value))
        else:
            yield name, value


def of(recipe: d.Recipe, steps: Iterable[d.Step]) -> list[Setting]:
    """Return every setting of each optimizer group that was updated, with its value at each update.

    An update logs only the settings that differ from the recipe's.
    """
    used = defaultdict[tuple[int, int], list[d.Settings]](list)
    for step in steps:
        for operation in step.operations:
            if isinstance(operation, d.Update):
                for group, changed in enumerate(operation.settings):
                    used[operation.optimizer, group].append(changed)
    found = []
    for (optimizer, group), updates in used.items():
        usual = dict(_flat(recipe.optimizers[optimizer].groups[group].settings))
        changes = [dict(_flat(changed)) for changed in updates]
        for name in dict.fromkeys(chain(usual, *changes)):
            values = [changed.get(name, usual.get(name)) for changed in changes]
            found.append(Setting(optimizer, group, name, values))
    return found
