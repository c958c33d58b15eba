"""What every step of a standard run must be like, whether or not it is replayed."""

from collections.abc import Hashable, Sequence
from itertools import pairwise

from polstore.proof import documents as d
from polstore.standard import Departs, settings


def require_stock_optimizers(recipe: d.Recipe) -> None:
    """Raise `Departs` unless the optimizers are torch's, no two of them train the same weights, and
    no tensor is resized."""
    for optimizer in recipe.optimizers:
        if optimizer.traced or optimizer.group_state:
            raise Departs(f"its optimizer, {optimizer.kind}, is not one of torch's")
    if recipe.resized:
        raise Departs(f"its tensors change their shapes in step {recipe.resized}")
    groups = [group for optimizer in recipe.optimizers for group in optimizer.groups]
    trained = [name for group in groups for name in group.parameters]
    if len(trained) != len({*trained}):
        raise Departs("two optimizers train the same weights")


def _outline(step: d.Step) -> Hashable:
    """Return a value that is equal for steps that scale, clip and update in the same way."""
    return step.scale is None, *(
        (op.optimizer, len(op.settings)) if isinstance(op, d.Update) else op
        for op in step.operations
        if isinstance(op, d.Update | d.Clip | d.Unscale)
    )


def require_alike(steps: Sequence[d.Step]) -> None:
    """Raise `Departs` unless each step trains on all its batches, and then clips and updates as the
    first step does."""
    first = _outline(steps[0])
    for number, step in enumerate(steps):
        kinds = [type(op) for op in step.operations]
        if not step.fed or d.Update not in kinds or any(p.factor is None for p in step.passes):
            raise Departs(f"step {number} has no batch, or does not train on one")
        if step.passes and step.traces:
            raise Departs(f"step {number} does more than its loss function and its optimizer")
        if any(each.turn for each in step.traces):
            raise Departs("the loop changes the model after its last step")
        ending = min(kinds.index(kind) for kind in (d.Update, d.Clip, d.Unscale) if kind in kinds)
        if d.Pass in kinds[ending:] or _outline(step) != first:
            raise Departs(f"step {number} clips or updates otherwise than the first")
        if number > 1 and step.zeroed != steps[1].zeroed:
            raise Departs(f"step {number} clears its gradients otherwise than those before it")


def require_formulas(recipe: d.Recipe, steps: Sequence[d.Step]) -> None:
    """Raise `Departs` if an optimizer maximizes, or a setting changes by no listed schedule."""
    for setting in settings.of(recipe, steps):
        kind = recipe.optimizers[setting.optimizer].kind
        if setting.name == "maximize" and any(setting.values):
            raise Departs(f"its {kind} maximizes the loss")
        if setting.varies and not setting.formula():
            raise Departs(f"the {setting.name} of its {kind} follows no listed schedule")


def require_plain_scaling(steps: Sequence[d.Step]) -> None:
    """Raise `Departs` unless the loss scale only halves, and doubles after a fixed wait.

    A prover who could raise the scale at will could skip the steps that then overflow.
    """
    scales = [step.scale for step in steps if step.scale]
    changes = [(at, new / old) for at, (old, new) in enumerate(pairwise(scales)) if new != old]
    waits = {later - at for (at, _), (later, ratio) in pairwise(changes) if ratio > 1}
    if len(waits) > 1 or {ratio for _, ratio in changes} - {0.5, 2.0}:
        raise Departs("its GradScaler does not halve and double as torch's does")
