"""What a checkpoint file holds, under the names that it has in a proof."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from polstore.errors import UsageError
from polstore.files.checkpoints import names
from polstore.files.checkpoints.weights import CheckpointFile
from polstore.proof import documents as d
from polstore.store.arrays import Raw
from polstore.store.objects import Location


class FileState(NamedTuple):
    """A checkpoint's tensors and plain numbers, by their keys in a proof."""

    tensors: dict[str, Raw]
    values: dict[str, d.Number]


def _joined(weights: dict[str, Raw], optimizers: Sequence[Mapping[Any, Any]]) -> FileState:
    """Return the weights together with the optimizers' states, which are keyed by parameter."""
    state = FileState(weights, {})
    for index, optimizer in enumerate(optimizers):
        for parameter, fields in optimizer.items():
            for field, value in fields.items():
                holder: dict[str, Any] = state.tensors if isinstance(value, Raw) else state.values
                holder[d.optimizer_key(index, parameter, field)] = value
    return state


def as_saved(file: CheckpointFile, path: Location) -> FileState:
    """Return a file's state under the file's own names, for a run that has no recipe and so knows
    nothing of the model."""
    weights = names.rename(file.weights, (), path)
    return _joined({f"model/{name}": raw for name, raw in weights.items()}, file.optimizers)


def _by_name(saved: Mapping[Any, Any], optimizer: d.Optimizer, path: Location) -> dict[str, Any]:
    """Return an optimizer's saved state keyed by the recipe's parameter names. torch.optim numbers
    the parameters, and other savers name them."""
    order = [name for group in optimizer.groups for name in group.parameters]
    named = names.rename({k: v for k, v in saved.items() if isinstance(k, str)}, order, path)
    numbered = {k: v for k, v in saved.items() if isinstance(k, int)}
    return named | {order[k] if 0 <= k < len(order) else str(k): v for k, v in numbered.items()}


def under_recipe(
    file: CheckpointFile, path: Location, recipe: d.Recipe, transient: Callable[[d.Slot], Raw]
) -> FileState:
    """Return a file's state under the recipe's names, or raise UsageError if it does not fit the
    recipe's model. `transient` supplies the buffers that a state dict leaves out."""
    slots = recipe.tensors
    weights = {}
    saved = {name: raw for name, raw in file.weights.items() if not names.is_extra_state(name)}
    found = names.rename(saved, [s.name for s in slots if s.role != "transient"], path)
    by_owner = {slot.same_as or slot.name: found[slot.name] for slot in slots if slot.name in found}
    for slot in slots:
        raw = found.pop(slot.name, by_owner.get(slot.same_as or slot.name))
        if raw is None and slot.role == "transient":
            raw = transient(slot)
        if raw is None or (raw.dtype, raw.shape) != (slot.layout.dtype, slot.layout.shape):
            kind = f" as {raw.dtype} {list(raw.shape)}" if raw else ""
            raise UsageError(
                f"{path} {'has' if raw else 'lacks'} {slot.name}{kind}, and the recipe's model "
                f"has it as {slot.layout.dtype} {list(slot.layout.shape)}. Save the whole state "
                "dict of that model."
            )
        weights[slot.key] = raw
    if found:
        raise UsageError(
            f"{path} holds {next(iter(found))}, which the recipe's model does not have."
        )
    if len(file.optimizers) not in (0, len(recipe.optimizers)):
        raise UsageError(
            f"{path} holds {len(file.optimizers)} optimizers, and the recipe "
            f"{len(recipe.optimizers)}."
        )
    pairs = zip(file.optimizers, recipe.optimizers, strict=False)
    return _joined(weights, [_by_name(saved, optimizer, path) for saved, optimizer in pairs])
