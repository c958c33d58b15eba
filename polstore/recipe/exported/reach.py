"""Which of a model's tensors can reach its weights, other than through a stock optimizer."""

from collections.abc import Iterator, Sequence

from polstore.proof import documents as d
from polstore.recipe.operators import accepted
from polstore.recipe.trace import flow

# In training, these only write to their running statistics: the arguments at 3 and 4.
_NORMS = ("aten.batch_norm.default", "aten.instance_norm.default")
# With less momentum than this, running statistics hardly forget their old values.
_LEAST_MOMENTUM = 1e-4


def _read_by(node: d.Node) -> Iterator[int]:
    """Yield the nodes that this one reads, without the statistics that a training norm updates."""
    arguments = node.args
    if node.op in _NORMS and arguments[5:6] == (True,):
        arguments = arguments[:3] + arguments[5:]
    return flow.refs([*arguments, *node.kwargs.values()])


def _reaching(graph: d.Graph, trained: set[str]) -> set[str]:
    """Return the names of the untrained tensors on which an exported loss may depend.

    A tensor whose values are written into any other counts too, since a later node may read them
    there.
    """
    sources: list[set[str]] = []
    reaching: set[str] = set()
    for node in graph.nodes:
        read = [sources[ref] for ref in _read_by(node) if 0 <= ref < len(sources)]
        name = str(node.args[0]) if node.op in ("state", "assign") and node.args else None
        found = set().union(*read)
        if node.op == "state" and name is not None and name not in trained:
            found = {name}
        elif node.op == "assign":
            reaching |= found - {name}
        elif node.op == "return":
            reaching |= found
        elif accepted.writes(node.op):
            reaching |= set().union(*read[1:])
        sources.append(found)
    return reaching


def _flows(recipe: d.Recipe, graphs: Sequence[d.Graph]) -> list[flow.Flow]:
    """Return, for each trace, what is reached by the state other than the trained weights."""
    weights = {f"model/{name}" for name in recipe.trained}

    def label(node: d.Node) -> str | None:
        return node.args[0] if node.op == "state" and node.args[0] not in weights else None

    return [flow.follow(graph, label, elementwise=False) for graph in graphs if graph.traced]


def carried_state(recipe: d.Recipe, graphs: Sequence[d.Graph]) -> set[str]:
    """Return the checkpoint keys of the tensors that no optimizer trains and training may read.

    BatchNorm's statistics are not among them while it only collects them. A loss that runs as code
    may read anything.
    """
    trained = recipe.trained
    others = {s.name: s.key for s in recipe.tensors if s.name not in trained and not s.same_as}
    if any(graph.code for graph in graphs):
        return set(others.values())
    names = set().union(*(_reaching(graph, trained) for graph in graphs if not graph.traced))
    keys = flow.reaching_weights(recipe, _flows(recipe, graphs))
    return {key for name, key in others.items() if name in names}.union(map(str, keys))


def statistics(recipe: d.Recipe, graphs: Sequence[d.Graph]) -> set[str]:
    """Return the checkpoint keys of the buffers that only collect a norm's running statistics.

    Training never reads these, and they forget their old values.
    """
    names = set()
    for graph in graphs:
        for node in graph.nodes:
            momentum = node.args[6] if node.op in _NORMS and len(node.args) > 6 else 0
            if isinstance(momentum, int | float) and momentum >= _LEAST_MOMENTUM:
                used = (graph.nodes[ref] for ref in flow.refs(node.args[3:5]))
                names |= {str(each.args[0]) for each in used if each.op == "state" and each.args}
    keys = {slot.key for slot in recipe.tensors if slot.name in names and slot.role != "parameter"}
    buffers = {slot.key for slot in recipe.tensors if slot.role != "parameter"}
    keys |= buffers & set().union(*(each.collected for each in _flows(recipe, graphs)))
    return keys - carried_state(recipe, graphs)


def written_parameters(recipe: d.Recipe, graphs: Sequence[d.Graph]) -> list[str]:
    """Return the names of the parameters that a trace changes outside a declared update."""
    changed = set[str]().union(*(each.reached for each in _flows(recipe, graphs)))
    return [s.name for s in recipe.tensors if s.role == "parameter" and s.key in changed]


def writes_weights(recipe: d.Recipe, graphs: Sequence[d.Graph]) -> bool:
    """Whether a trace changes a trained parameter outside a declared update."""
    return not recipe.trained.isdisjoint(written_parameters(recipe, graphs))
