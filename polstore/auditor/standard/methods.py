"""Proposes how a run trained its model, from one step's graph and batch."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, get_args

from msgspec.structs import replace

from polstore.overview import graphs, losses
from polstore.proof import documents as d
from polstore.proof import tokens
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.standard import libraries
from polstore.standard.method import Loss, Method, Role, batches_in
from polstore.store.arrays import Raw

Roles = tuple[Role, ...]


def _roles_for_transformers(batch: Sequence[Raw]) -> Iterator[Roles]:
    """Yield the possible roles of a batch's tensors, as keywords of a transformers model.

    Their values tell most tensors apart. Of two that could be the input, either may be the labels.
    """
    found = tokens.sequences(batch)
    shape = max((rows.shape for rows in found.values()), default=None)
    roles: list[Role] = ["labels"] * len(batch)
    inputs = []
    for place, rows in found.items():
        if rows.shape != shape or rows.min() < 0:
            continue
        if tokens.is_binary(rows):
            is_mask = tokens.is_mask(rows) and "attention_mask" not in roles
            roles[place] = "attention_mask" if is_mask else "token_type_ids"
        elif tokens.are_positions(rows):
            roles[place] = "position_ids"
        else:
            inputs.append(place)
    for place in inputs[:2]:
        yield *roles[:place], "input_ids", *roles[place + 1 :]


def _roles(hint: d.Hint, batch: Sequence[Raw]) -> list[Roles]:
    """Return the possible roles of a batch's tensors. Of a plain pair, the larger is the input."""
    if hint.library == "transformers":
        return [*_roles_for_transformers(batch)]
    if len(batch) == 1:
        return [("input",)]
    if len(batch) != 2:
        return []
    found: list[Roles] = []
    if batch[0].nbytes >= batch[1].nbytes:
        found.append(("input", "labels"))
    if batch[0].nbytes <= batch[1].nbytes:
        found.append(("labels", "input"))
    return found


def _losses(hint: d.Hint, terms: Sequence[losses.Term]) -> Iterator[tuple[Any, float]]:
    """Yield the listed losses that a graph with these terms may have, each with its smoothing."""
    smoothing = losses.smoothing_of(terms)
    if hint.library == "transformers":
        if not smoothing and not any(term.name for term in terms):
            yield "trl", 0.0
        yield "own", smoothing
    for name in dict.fromkeys(term.name for term in terms):
        if name in get_args(Loss):
            yield name, smoothing
        # A model may end in the log-softmax itself.
        if name == "cross_entropy" and "LogSoftmax" in dict(hint.modules).values():
            yield "nll_loss", 0.0


def _either(may_be_set: bool) -> list[bool]:
    """Return the values to try for a flag: both if it may be set, or else only False."""
    return [False, True] if may_be_set else [False]


def _variants(
    plain: Method, graph: d.Graph, hint: d.Hint, *, accumulates: bool
) -> Iterator[Method]:
    """Yield `plain` with every combination of the details that the graph does not show."""
    is_torchs = plain.loss not in ("own", "trl")
    is_causal = libraries.is_causal(hint)
    divisions = ["batches", "full step", "no"] if accumulates else ["batches"]
    autocast = graphs.autocast_in(graph)
    choices: dict[str, Sequence[Any]] = {
        "autocast": [autocast, None] if autocast else [None],
        "is_loss_outside_autocast": _either(bool(autocast) and is_torchs),
        "flattens": _either(hint.library == "torch.nn" and graphs.reshapes_its_input(graph)),
        "masks_labels": _either("labels" not in plain.roles and "attention_mask" in plain.roles),
        "uses_cache": _either(is_causal and plain.loss != "trl"),
        "divided": divisions if is_torchs else ["labels", *divisions],
        "counts_first_label": [False, True] if is_causal and not is_torchs else [True],
    }
    for chosen in product(*choices.values()):
        yield replace(plain, **dict(zip(choices, chosen, strict=True)))


def propose(proof: Proof, step: d.Step, batches: Batches) -> Iterator[Method]:
    """Yield the methods that may have given this step, the likeliest first."""
    hint = proof.hint
    parts = batches_in(step)
    assert hint is not None
    batch = [raw for part in parts[0] for raw in batches.fetch(part)]
    graph = proof.graphs[step.graphs[0]]
    modes: list[Any] = ["none", "all"]
    if any("BatchNorm" in kind for _, kind in hint.modules):
        modes.append("norms")
    accumulates = len(batches_in(proof.log(0).steps[0])) > proof.header.ranks
    named = [*_losses(hint, losses.terms_of(graph))]
    for mode, roles, (loss, smoothing) in product(modes, _roles(hint, batch), named):
        plain = Method(roles, loss, smoothing, evaluating=mode, clip=graphs.clip_in(graph))
        yield from _variants(plain, graph, hint, accumulates=accumulates)
