"""The graphs of a run: making one for a batch, and keeping each distinct one once."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from polstore import limits
from polstore.errors import Inconclusive, NotReplayable
from polstore.proof import documents as d
from polstore.prover.build import put_constants
from polstore.prover.observe.export import Reading, capture
from polstore.prover.observe.flattening import ambient_autocast
from polstore.prover.observe.recipes import LossFunction
from polstore.recipe import batch as batches
from polstore.recipe import checks
from polstore.recipe.kernels import attention
from polstore.recipe.operators import accepted
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import dtype_name
from polstore.recipe.trace import flow
from polstore.torch_private import tree_leaves

# A graph, and the values of its constants.
Made = tuple[d.Graph, list[Tensor]]
# Makes the graph for a batch, given that batch and its leaves.
Maker = Callable[[Any, list[Any]], Made]


def exported(
    model: Model,
    loss_fn: LossFunction,
    reading: Callable[[], Reading],
    batch: Any,
    leaves: list[Any],
) -> Made:
    """Export the loss as a graph of operators, which an auditor can run without the prover's
    code."""
    nodes, constants = capture(model, loss_fn, batch, leaves, reading())
    return d.Graph(nodes, put_constants(constants, None), model.frozen()), constants


def require_no_tokens(made: Made, leaves: list[Any]) -> None:
    """Raise NotReplayable if the loss seems to tokenize text from its batch.

    Such a loss is better traced. Each batch would take an export of its own, and its tokens would
    be public constants of the recipe.
    """
    _, constants = made
    has_tokens = any(each.numel() > 1 and not each.is_floating_point() for each in constants)
    if has_tokens and any(isinstance(each, str) for each in tree_leaves(leaves)):
        raise NotReplayable("loss_fn seems to turn the text in its batch into tensors.")


def exported_from_twin(
    model: Model,
    twin: Model,
    loss_fn: LossFunction,
    reading: Callable[[], Reading],
    batch: Any,
    leaves: list[Any],
) -> Made:
    """Export the loss of a sharded model through its unsharded `twin`, which is first given the
    model's training modes and frozen parameters."""
    for name, module in model.modules.items():
        twin.modules[name].training = module.training
    for name, parameter in model.parameters.items():
        twin.parameters[name].requires_grad_(parameter.requires_grad)
    return exported(twin, loss_fn, reading, batch, leaves)


def as_code(model: Model, reading: Callable[[], Reading], batch: Any, leaves: list[Any]) -> Made:
    """Return a graph with no operators that only says how to call the loss. It is for an auditor
    who brings the code with --recipe."""
    positions = {id(leaves[at]): n for n, at in enumerate(batches.input_order(leaves))}
    dtype = ambient_autocast(model.device.type)
    code = d.Code(
        batches.describe(batches.rebuild(batch, iter(leaves)), positions),
        tuple(name for name, module in model.modules.items() if not module.training),
        dtype_name(dtype) if dtype else None,
        attention.current() if reading().version > 1 else (),
    )
    return d.Graph(frozen=model.frozen(), code=code), []


def _written(graph: d.Graph) -> set[str]:
    """Return the names of the model's tensors that a graph changes in place, also through a
    view."""
    # For each node, the name of the model's tensor whose memory it shares, if any.
    sources: list[str | None] = []
    written = set()
    for node in graph.nodes:
        first = next(flow.refs(node.args[:1]), None)
        op = accepted.overload(node.op)
        source = None if first is None else sources[first]
        if source and op and op._schema.is_mutable:
            written.add(source)
        is_alias = node.op == "getitem" or (op and (op.is_view or op._schema.is_mutable))
        if node.op == "state":
            sources.append(node.args[0])
        else:
            sources.append(source if is_alias else None)
    return written


class Catalogue:
    """The numbered list of a run's distinct graphs."""

    def __init__(self, recipe: Callable[[], d.Recipe]) -> None:
        self._recipe = recipe
        self.all: list[Made] = []
        # The graphs that draw no random numbers, and so need no seed.
        self.never_draw: set[int] = set()
        # The graphs that change no tensor in place, so the model needs no check after them.
        self.never_write: set[int] = set()
        # The model's tensors that any graph changes, as an embedding's max_norm does.
        self.written: set[str] = set()

    def add(self, graph: d.Graph, constants: list[Tensor]) -> int:
        """Return the graph's number, adding the graph unless an equal one is listed already.

        Raises NotReplayable if an auditor would not accept it.
        """
        known = [other for other, _ in self.all]
        if graph in known:
            return known.index(graph)
        if len(known) >= limits.GRAPHS:
            raise NotReplayable(
                f"loss_fn needs more than the limit of {limits.GRAPHS} graphs, as it depends on "
                "sizes or plain values that keep changing. Pad to fewer sizes, or pass tensors."
            )
        try:
            checks.check_recipe(self._recipe(), [*known, graph])
        except Inconclusive as problem:
            hint = "If they are part of the batch, pass them as tensors."
            raise NotReplayable(f"{problem} {hint}") from None
        if graph.nodes and not any(accepted.draws(node.op) for node in graph.nodes):
            self.never_draw.add(len(known))
        if graph.nodes and not any(accepted.writes(node.op) for node in graph.nodes):
            self.never_write.add(len(known))
        self.written |= _written(graph)
        self.all.append((graph, constants))
        return len(known)
