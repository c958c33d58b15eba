"""A model file may leave out a tensor only if that cannot change what the model computes.

That is one of several tied weights, a buffer outside the state dict or a norm's count that no graph
reads, or such a buffer or a parameter outside the model that neither the run nor an ancestor
changed.
"""

from collections.abc import Collection, Iterator

from polstore import limits
from polstore.errors import Inconclusive
from polstore.forms.expected import Form, Tensors
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe import checks
from polstore.recipe.exported import reach
from polstore.store.arrays import Array

WHOLE = "Compare the whole, as `polstore export` gives it."


def _keys_read(proof: Proof) -> set[str]:
    """Return the keys of what the model computes with, in training or as a norm's statistics."""
    if (recipe := proof.recipe) is None:
        return set()
    checks.check_recipe(recipe, proof.graphs)
    graphs = [graph for graph in proof.graphs if not graph.code]
    named = {str(n.args[0]) for graph in graphs for n in graph.nodes if n.op == "state" and n.args}
    read = reach.carried_state(recipe, graphs) | reach.statistics(recipe, graphs)
    trained = recipe.trained
    for slot in recipe.tensors:
        is_weight = slot.name in trained and not named.isdisjoint((slot.name, slot.key))
        # A graph that is code may read any tensor but a scalar, such as a count of batches.
        if is_weight or (len(graphs) < len(proof.graphs) and slot.layout.shape):
            read.add(slot.key)
    return read


def _starts(proof: Proof) -> Iterator[set[Array]]:
    """Yield the first checkpoint's tensors, for the proof and for each ancestor."""
    for _ in range(limits.PARENT_CHAIN):
        yield {*proof.checkpoint(proof.links[0]).arrays.values()}
        if proof.header.parent is None:
            return
        proof = Proof(proof.store, proof.header.parent)


def require_harmless(
    proof: Proof,
    checkpoint: d.Checkpoint,
    form: Form,
    expected: Tensors,
    held: Collection[frozenset[str]],
    file: str,
) -> tuple[str, ...]:
    """Raise if a model file leaves out a tensor that matters. `held` has the keys that it holds.
    Returns the names of the absent tensors that its loader must supply."""
    first = proof.checkpoint(proof.links[0]).arrays
    own = [key for key in checkpoint.arrays if key.startswith(("model/", "transient/"))]
    own = [key for key in own if key.partition("/")[2].startswith((form.part, d.OUTSIDE))]
    absent = sorted({*own}.difference(*held))
    optional = set[str]().union(*(each.keys for each in expected.values()))
    read = _keys_read(proof) if absent else set()
    supplied = []
    starts = [*_starts(proof)] if absent else []
    for key in absent:
        array = checkpoint.arrays[key]
        name = key.partition("/")[2]
        is_outside = name.startswith(d.OUTSIDE)
        # An adapter is published for a base that its loader has, whoever trained that.
        is_base = form.needs_base and key in optional and key.startswith("model/")
        is_untouched = array == first.get(key) and (is_base or all(array in s for s in starts))
        if is_outside and not is_untouched:
            raise Inconclusive(
                "the run or its parent may have trained parameters that the model does not hold, "
                f"such as {name}, and a verdict covers all of them or none. {WHOLE}"
            )
        if key in read and not is_outside:
            if not (is_untouched and key in optional):
                raise Inconclusive(
                    f"{file} lacks {name}, which the model computes with, so it would load as "
                    f"another model. Save it with that tensor. {WHOLE}"
                )
            if not is_base:
                supplied.append(name)
    return tuple(supplied)
