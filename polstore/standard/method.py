"""A standard recipe as plain data, and a run's logs without the parts that it replaces."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta
from msgspec.structs import replace

from polstore.proof import documents as d
from polstore.proof.reader import Proof

Loss = Literal[
    "cross_entropy",
    "nll_loss",
    "mse_loss",
    "l1_loss",
    "smooth_l1_loss",
    "huber_loss",
    "binary_cross_entropy",
    "binary_cross_entropy_with_logits",
    # The one that a model of transformers computes, and the same as TRL computes it.
    "own",
    "trl",
]
# What a tensor of the batch is for. All but the first are keywords of transformers' models.
Role = Literal["input", "input_ids", "attention_mask", "token_type_ids", "position_ids", "labels"]


class Method(msgspec.Struct, frozen=True, array_like=True):
    """How a model is trained on a batch. A finder proposes it.

    A batch without labels is its own target, without its padding if `masks_labels`. The losses of
    a step's batches are added up, or `divided` by their number, by the number in a full step, or
    by the step's labels. `evaluating` says which modules are not in training mode.
    """

    roles: tuple[Role, ...]
    loss: Loss
    smoothing: Annotated[float, Meta(ge=0, le=0.5)] = 0.0
    divided: Literal["no", "batches", "full step", "labels"] = "batches"
    evaluating: Literal["none", "all", "norms"] = "none"
    autocast: Literal["bfloat16", "float16"] | None = None
    is_loss_outside_autocast: bool = False
    flattens: bool = False
    masks_labels: bool = False
    # A causal model predicts no first label, which some trainers count all the same.
    counts_first_label: bool = True
    # A cache of keys and values changes how they lie in memory, and so the last bits.
    uses_cache: bool = False
    # For traces. The passes of a loss function log their clipping as an operation.
    clip: d.Clip | None = None


class Standard(msgspec.Struct, frozen=True, array_like=True):
    """A standard recipe: the model, the method and the frozen parameters that replace a proof's
    graphs. `full_step` is how many batches a full step has on each rank."""

    hint: d.Hint
    method: Method
    frozen: tuple[str, ...]
    full_step: Annotated[int, Meta(ge=1)]


def _bare(op: d.Operation, step: d.Step) -> d.Operation:
    if isinstance(op, d.Pass):
        return replace(op, graph=0, batch=replace(op.batch, scalars=()), factor=step.scale or 1.0)
    if isinstance(op, d.Traced):
        return replace(op, graph=0, numbers=(), outcome=0)
    return op


def bare(log: d.Log) -> d.Log:
    """Return the log without what a standard recipe replaces: the choice of graphs, their logged
    numbers, and the losses' factors."""
    steps = (replace(s, operations=tuple(_bare(op, s) for op in s.operations)) for s in log.steps)
    return replace(log, steps=tuple(steps))


def log_for(proof: Proof, standard: Standard | None, index: int) -> d.Log:
    """Return an interval's log for a replay: `bare` with a standard recipe, or else as it is."""
    return bare(proof.log(index)) if standard else proof.log(index)


def batches_in(step: d.Step) -> list[list[d.Fed]]:
    """Return the step's batches, each as a list of its parts.

    A trace may be fed one of a script's batches in several parts. Any other batch has one.
    """
    found: list[list[d.Fed]] = []
    last = None
    for each in step.fed:
        loaded = each.batch.loaded if isinstance(each, d.Feed) else None
        place = (each.rank, loaded.loader, loaded.epoch, loaded.place) if loaded else None
        if place and place == last:
            found[-1].append(each)
        else:
            found.append([each])
        last = place
    return found
