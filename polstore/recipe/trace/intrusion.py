"""Finds a tensor from outside that a trace could copy into the weights, value by value."""

from collections.abc import Callable, Hashable, Sequence

from polstore.proof import documents as d
from polstore.recipe.trace import flow
from polstore.store.arrays import Array

# The label of all of a batch's tensors. It is no string, since those are the keys of state.
_INPUT = ("input",)


def follow(graph: d.Graph) -> flow.Flow:
    """Return the state that a trace's constants, inputs and state reach value by value."""

    def label(node: d.Node) -> Hashable:
        if node.op == "constant":
            found: Array = graph.constants[node.args[0]]
            return found
        return {"input": _INPUT, "state": node.args[0]}.get(node.op)

    return flow.follow(graph, label, elementwise=True)


def find(
    recipe: d.Recipe, flows: Sequence[flow.Flow], is_known: Callable[[Array], bool]
) -> str | None:
    """Return in words a constant or batch tensor whose values can reach the weights one by one, or
    None.

    `flows` come from `follow`. A constant that `is_known` to the auditor smuggles nothing in, and
    is ignored.
    """
    reaching = flow.reaching_weights(recipe, flows)
    for array in sorted((each for each in reaching if isinstance(each, Array)), key=repr):
        if not is_known(array):
            return f"a constant {array.dtype}{list(array.shape)}"
    return "a tensor of a batch" if _INPUT in reaching else None
