"""The optimizers' settings over a run."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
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
        if not all(type(value) in (int, float) for value in self.values):
            return None
        return schedules.in_words(self.values, may_be_mirrored=self.name != "lr")


def _flat(settings: d.Settings) -> Iterator[tuple[str, Any]]:
    for name, value in settings.items():
        if isinstance(value, list):
            yield from ((f"{name}.{place}", item) for place, item in enumerate(value))
        else:
            yield name, value


def of(recipe: d.Recipe, steps: Iterable[d.Step]) -> list[Setting]:
    """Each setting that an update used. The recipe's own are only those that a log starts from."""
    used = defaultdict[tuple[int, int], list[d.Settings]](list)
    for update in (op for step in steps for op in step.operations if isinstance(op, d.Update)):
        for group, changed in enumerate(update.settings):
            used[update.optimizer, group].append(changed)
    found = []
    for (optimizer, group), updates in used.items():
        usual = dict(_flat(recipe.optimizers[optimizer].groups[group].settings))
        changes = [dict(_flat(changed)) for changed in updates]
        for name in {**usual, **{name: None for changed in changes for name in changed}}:
            values = [changed.get(name, usual.get(name)) for changed in changes]
            found.append(Setting(optimizer, group, name, values))
    return found
