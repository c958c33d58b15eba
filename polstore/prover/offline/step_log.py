"""The step log that goes with checkpoint files: what each optimizer step did.

It is JSON Lines or CSV with one step to a line, and the same growing log may be passed each time.

- `step`: step 0 leads on from checkpoint 0.
- `indices`: the batch's rows, such as `[5, 17]`. A list of lists is gradient accumulation.
- `seed`: what `torch.manual_seed` got before the step's first forward pass, if anything.
- `lr`, `momentum`, `betas` and so on: settings that differ from the recipe's. A list gives one for
  each group.
- `loss_factor`: what each loss was multiplied by. By default, one over the number of passes.
- `clip_norm`, `epoch`: optional.

A field that is left out or blank has the recipe's value. Other fields are ignored, unless they are
a plural or a synonym of one of these, such as `learning_rate`.
"""

import difflib
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from polstore.errors import UsageError
from polstore.files.datasets import text_rows
from polstore.proof import documents as d

# The fields that say how a step's gradients were computed.
_OF_A_PASS = ("seed", "clip_norm", "loss_factor")
# All fields of a step other than the optimizer's settings.
_OWN = ("step", "indices", "epoch", *_OF_A_PASS)
# Common names for a field that the log does not accept, and the field's own.
_MEANT = {
    "learning_rate": "lr",
    "max_norm": "clip_norm",
    "max_grad_norm": "clip_norm",
    "clip": "clip_norm",
    "wd": "weight_decay",
}


class Logged(NamedTuple):
    """One step as the user's log gives it.

    `batches` has the rows of each forward pass. `settings` has, for each of the recipe's parameter
    groups, the values that differ from the group's own.
    """

    batches: list[list[int]]
    seed: int | None
    epoch: int | None
    clip_norm: float | None
    loss_factor: float
    settings: list[d.Settings]


def _whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return a field's value as an integer from `low` to `high` - 1, or raise ValueError."""
    if isinstance(value, str) and value.isascii() and value.isdigit() and len(value) < 21:
        value = int(value)
    # A spreadsheet may write 12.0. A seed that it has rounded cannot be recovered.
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e6:
        value = int(value)
    if type(value) is not int or not low <= value < high:
        raise ValueError(
            f"{name} must be a whole number from {low} to {high - 1}, not {value!r:.40}."
        )
    return value


def _number(name: str, value: Any) -> float:
    if type(value) not in (int, float) or not abs(value) < math.inf or abs(value) > 1e300:
        raise ValueError(f"{name} must be a number such as 0.1, not {value!r:.40}.")
    return float(value)


def _batches(indices: Any, rows: int) -> list[list[int]]:
    """Return the field `indices` as the rows of each forward pass, for data with `rows` rows."""
    if isinstance(indices, str) and "..." in indices:
        raise ValueError("indices were printed with ... in place of some. Log indices.tolist().")
    nested = isinstance(indices, list) and all(isinstance(part, list) for part in indices)
    parts = indices if nested else [indices]
    if not parts or not all(isinstance(part, list) and part for part in parts):
        raise ValueError(
            "indices must be a list of the data's rows, or a list of such lists, not "
            f"{indices!r:.40}."
        )
    return [[_whole_number("a row in indices", i, 0, rows) for i in part] for part in parts]


def _setting(name: str, value: Any, like: Any) -> Any:
    """Return an optimizer setting from the log, in the form of the recipe's own value, `like`."""
    if isinstance(like, list):
        if not isinstance(value, list) or len(value) != len(like):
            raise ValueError(f"{name} must be a list of {len(like)} numbers, not {value!r:.40}.")
        return [None if item is None else _number(name, item) for item in value]
    if isinstance(like, bool | str) or like is None:
        return {"true": True, "false": False}.get(str(value).lower(), value)
    number = _number(name, value)
    return like if number == like else number


def _groups(recipe: d.Recipe) -> list[d.Group]:
    return [group for optimizer in recipe.optimizers for group in optimizer.groups]


def _settings(fields: dict[str, Any], groups: list[d.Group]) -> list[d.Settings]:
    """Return, for each parameter group, the logged settings that differ from its own. Raise
    ValueError for a field that looks like a wrong name for a known one."""
    known = {name for group in groups for name in group.settings}
    found: list[d.Settings] = [{} for _ in groups]
    for name, value in fields.items():
        if name in known:
            like = next(group.settings[name] for group in groups if name in group.settings)
            several = isinstance(value, list) and (
                not isinstance(like, list) or any(isinstance(v, list) for v in value)
            )
            if several and len(value) != len(groups):
                raise ValueError(
                    f"{name} has {len(value)} values for {len(groups)} parameter groups."
                )
            for index, group in enumerate(groups):
                if name in group.settings:
                    own = _setting(name, value[index] if several else value, group.settings[name])
                    if own != group.settings[name]:
                        found[index][name] = own
        elif name not in _OWN:
            # Other columns, such as a loss, are the user's own. A plural or a synonym is a slip.
            alike = (each for each in (*known, *_OWN) if each.rstrip("s") == name.rstrip("s"))
            meant = _MEANT.get(name) or next(alike, None)
            if meant and meant not in fields:
                raise ValueError(f"{name} is not a field of a step. Did you mean {meant}?")
    return found


def _parse(fields: dict[str, Any], groups: list[d.Group], rows: int) -> Logged:
    batches = _batches(fields.get("indices"), rows)
    seed = fields.get("seed")
    epoch = fields.get("epoch")
    return Logged(
        batches,
        None if seed is None else _whole_number("seed", seed, -(2**63), 2**64),
        None if epoch is None else _whole_number("epoch", epoch, 0, 2**63),
        _number("clip_norm", fields["clip_norm"]) if "clip_norm" in fields else None,
        _number("loss_factor", fields.get("loss_factor", 1 / len(batches))),
        _settings(fields, groups),
    )


def _may_be_rounded(value: Any) -> bool:
    """Whether a number, or any in a list, has at most five significant digits."""
    if isinstance(value, list):
        return any(map(_may_be_rounded, value))
    return type(value) in (int, float) and float(f"{value:.5g}") == value


def _resembled(column: str, fields: Iterable[str]) -> str | None:
    """Return the field that a column such as train/learning_rate or momentom may stand for."""
    spellings = {name: name for name in fields}
    spellings |= {other: name for other, name in _MEANT.items() if name in spellings}
    words = re.sub(r"[^a-z]+", "_", f"_{column}_")
    found = [each for each in spellings if f"_{each}_" in words]
    found = found or difflib.get_close_matches(column, spellings, 1, 0.85)
    return spellings[found[0]] if found else None


class StepLog:
    """A user's log file. Rows are parsed only when a commit needs them, as it may still grow."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._rows: dict[int, list[text_rows.Row]] = {}
        for row in text_rows.read(path, required=("step", "indices"), lists=("indices",)):
            row = row._replace(fields={k: v for k, v in row.fields.items() if v is not None})
            try:
                step = _whole_number("step", row.fields.get("step"), 0, 2**63)
            except ValueError as problem:
                if row.whole:
                    raise text_rows.at_line(path, row.line, str(problem)) from None
            else:
                self._rows.setdefault(step, []).append(row)

    @property
    def end(self) -> int:
        """The step of the checkpoint that the last logged step leads to."""
        return max(self._rows, default=-1) + 1

    def may_be_cut(self, first: int, end: int) -> int | None:
        """Return the line of a step from `first` to `end` - 1 that may still be being written, or
        None."""
        rows = (row for step in range(first, end) for row in self._rows.get(step, ()))
        return next((row.line for row in rows if not row.whole), None)

    def doubt(self, first: int, end: int, recipe: d.Recipe) -> str | None:
        """Return a message on what looks wrong in steps `first` to `end` - 1, or None.

        That is a setting that only some lines give, a column that resembles a field, or a number
        that may be rounded. Only a replay can show whether it is wrong.
        """
        usual = {name: value for group in _groups(recipe) for name, value in group.settings.items()}
        fields = (*usual, *_OF_A_PASS)
        # The step before these counts too, since a setting may have been logged only as it changed.
        rows = [self._rows[step][0] for step in range(first - 1, end) if step in self._rows]
        own = rows[first - end :]
        for name in fields:
            is_set = any(row.fields.get(name) not in (None, usual.get(name)) for row in rows)
            lacking = [row for row in own if name not in row.fields]
            if is_set and lacking:
                return (
                    f"{self._path}, line {lacking[0].line} has no {name}, which counts as the "
                    f"recipe's own, and not as that of the lines beside it. Give {name} for every "
                    "step."
                )
        for column in dict.fromkeys(name for row in own for name in row.fields):
            if column not in (*usual, *_OWN) and (meant := _resembled(column, fields)):
                return (
                    f"{self._path}: {column} is ignored. If it is the step's {meant}, name it so."
                )
        for name in fields:
            if name == "seed":
                continue
            # Even the recipe's own value may be what another was rounded to.
            for row in own:
                if _may_be_rounded(row.fields.get(name)):
                    return (
                        f"{self._path}, line {row.line} gives {name} as {row.fields[name]}, which "
                        "may be rounded. Log all of its digits, unless it was just that."
                    )
        return None

    def steps(self, first: int, end: int, recipe: d.Recipe, rows: int) -> list[Logged]:
        """Return steps `first` to `end` - 1, for data with `rows` rows. Raise UsageError if one is
        missing, malformed, or logged twice in different ways."""
        groups = _groups(recipe)
        found = []
        for step in range(first, end):
            if not self._rows:
                raise UsageError(f"{self._path} has no steps. Flush the log before you commit.")
            if step not in self._rows:
                before = self._rows.get(step - 1)
                where = f" after line {before[-1].line}" if before else ""
                raise UsageError(
                    f"{self._path} has a gap{where}: step {step} is missing, and the checkpoint at "
                    f"step {end} needs steps {first} to {end - 1}. Count steps from 0, and flush "
                    "the log before you commit."
                )
            versions = []
            for row in self._rows[step]:
                try:
                    versions.append(_parse(row.fields, groups, rows))
                    if versions[-1] != versions[0]:
                        raise ValueError(
                            f"step {step} is also on line {self._rows[step][0].line}. Keep the "
                            "one that was trained."
                        )
                except ValueError as problem:
                    unfinished = "" if row.whole else " The line may still be being written."
                    raise text_rows.at_line(
                        self._path, row.line, f"{problem}{unfinished}"
                    ) from None
            found.append(versions[0])
        return found
