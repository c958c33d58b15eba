"""Whether a run is a standard one, as far as that shows without replaying an interval."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import torch

from polstore.errors import Inconclusive, Rejected
from polstore.options import Options
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof
from polstore.recipe.kernels import devices
from polstore.recipe.state.tensors import from_raw, read_tensor
from polstore.standard import Departs, is_in_the_store, model, order, start, steps
from polstore.standard.comparison import Comparison, Mismatch
from polstore.standard.method import Method, Standard
from polstore.store.arrays import Array, Raw

# No more of a finder's methods than this are tried.
_TRIES = 128


class Finders(NamedTuple):
    """The searches that an examination asks for. Their answers are checked, and not trusted."""

    # The ways in which the run may have trained its model, likeliest first.
    methods: Callable[[Proof, d.Step, Batches], Iterable[Method]]
    # The generator that each of some first tensors was drawn from.
    sources: Callable[[Proof, Mapping[str, start.Draw]], Mapping[str, start.Source]]


class Given(NamedTuple):
    """What the audit already has when it examines a run.

    `inherited` are the keys of the first tensors that come from a base or a parent. `published`
    yields the tensors of the models that the auditor brought, and `replayed` are the intervals to
    replay.
    """

    asked: Options
    batches: Batches
    own: LocalRows | None
    inherited: Collection[str]
    published: Callable[[], Iterable[Raw]]
    replayed: Collection[int]


def _frozen(proof: Proof, recipe: d.Recipe, step: d.Step) -> tuple[str, ...]:
    """Return the names of the parameters that get no gradient in that step."""
    if step.passes:
        return proof.graphs[step.passes[0].graph].frozen
    trained: set[str] = set()
    for node in proof.graphs[step.traces[0].graph].nodes:
        if node.op == "update":
            groups = recipe.optimizers[node.args[0]].groups
            names = (name for group in groups for name in group.parameters)
            trained.update(name for name, given in zip(names, node.args[1], strict=False) if given)
    own = (slot for slot in recipe.tensors if slot.role == "parameter" and not slot.same_as)
    return tuple(slot.name for slot in own if slot.name not in trained)


def _unpublished(proof: Proof, first: Mapping[str, Array], given: Given) -> dict[str, Array]:
    """Return the `first` tensors that equal none of those that the auditor brought.

    The auditor's are cast before comparing, since a base may have been cast as it was loaded.
    """
    by_shape: dict[tuple[int, ...], list[Raw]] = {}
    for raw in given.published():
        by_shape.setdefault(raw.shape, []).append(raw)

    def is_published(array: Array) -> bool:
        if not by_shape.get(array.shape):
            return False
        theirs = read_tensor(proof.store, array)
        beginning = theirs.flatten()[:16]
        for raw in by_shape[array.shape]:
            front = raw.read(0, raw.nbytes // max(theirs.numel(), 1) * len(beginning))
            begins_so = from_raw(Raw.of(raw.dtype, (len(beginning),), front)).to(theirs.dtype)
            if begins_so.equal(beginning) and from_raw(raw).to(theirs.dtype).equal(theirs):
                return True
        return False

    return {key: array for key, array in first.items() if not is_published(array)}


def _is_fresh(field: str, state: torch.Tensor) -> bool:
    """Whether a tensor of Adagrad's state holds one value throughout, and 0 if it is the step."""
    values = state.unique()
    return len(values) == 1 and not (field == "step" and values[0])


def _require_usual_start(
    proof: Proof, hint: d.Hint, recipe: d.Recipe, given: Given, finders: Finders
) -> torch.nn.Module:
    """Return the library's model, or raise `Departs` unless the run starts as that model does.

    Each first tensor must be inherited, the auditor's own, or what the constructor makes. The
    optimizers must be fresh, and of torch's only Adagrad begins with any state.
    """
    arrays = proof.checkpoint(proof.links[0]).arrays
    own = {slot.key for slot in recipe.tensors}
    for key in arrays.keys() - own - {*given.inherited}:
        index, _, field = d.split_optimizer_key(key)
        is_optimizers = key.startswith("optimizer/")
        is_adagrads = is_optimizers and recipe.optimizers[int(index)].kind == "Adagrad"
        if not (is_adagrads and _is_fresh(field, read_tensor(proof.store, arrays[key]))):
            raise Departs(f"it does not begin with fresh optimizers: see {key}")
    keys = (slot.key for slot in recipe.tensors if not slot.same_as)
    first = _unpublished(proof, {k: arrays[k] for k in keys if k not in given.inherited}, given)
    is_portable = bool(proof.header.arithmetic and proof.starts)
    constructor = start.Constructor(hint, recipe, is_portable=is_portable)
    odd = constructor.unusual(proof.store, first, lambda draws: finders.sources(proof, draws))
    if odd:
        remedy = "" if proof.starts else ". The prover can make the model with `polstore.build`"
        raise Departs(
            f"{odd[0].partition('/')[2]} starts neither as in {hint.library}'s {hint.name} nor as "
            f"in a base of yours{remedy}"
        )
    return constructor.module


def _first_to_match(
    comparison: Comparison, tries: Iterator[Standard], module: torch.nn.Module
) -> Standard:
    """Return the first recipe that matches the proof, or raise the mismatch that got furthest."""
    mismatches = []
    for standard in islice(tries, _TRIES):
        try:
            comparison.require_same(standard, module)
        except Mismatch as mismatch:
            mismatches.append(mismatch)
        else:
            return standard
    no_loss = Mismatch("its batches or its loss are none of the listed ones")
    raise max(mismatches, key=lambda each: each.passed, default=no_loss)


def _examine(proof: Proof, given: Given, finders: Finders) -> Standard:
    hint = proof.hint
    recipe = proof.recipe
    assert recipe is not None
    if not (hint and hint.library):
        raise Departs("its proof names no model of transformers, timm, torchvision or torch.nn")
    logs = [*proof.logs()]
    taken = [step for log in logs for step in log.steps]
    steps.require_stock_optimizers(recipe)
    steps.require_alike(taken)
    steps.require_formulas(recipe, taken)
    steps.require_plain_scaling(taken)
    full_step = order.require_every_batch(proof, taken, given.batches, given.own)
    model.require_fitting(hint, recipe)
    module = _require_usual_start(proof, hint, recipe, given, finders)
    # A cluster's device may not be here.
    name = "auto" if given.asked.ray else given.asked.device
    device = devices.for_replay(name, proof.header, logs[0].environment)
    comparison = Comparison(proof, given.batches, device, given.asked, logs, given.replayed)
    step = logs[min(given.replayed)].steps[0]
    named = d.Hint((), hint.library, hint.name, hint.settings, hint.lora)
    frozen = _frozen(proof, recipe, step)
    methods = finders.methods(proof, step, given.batches)
    tries = (Standard(named, method, frozen, full_step) for method in methods)
    return _first_to_match(comparison, tries, module)


def examine(proof: Proof, given: Given, finders: Finders) -> Standard:
    """Return the standard recipe to replay the run's intervals with, or raise `Departs`.

    A damaged or lost object is raised as it is. Any other fault of the proof becomes `Departs`, and
    is left to the audit of its own graphs.
    """
    try:
        with devices.Seeded([torch.default_generator], None):
            return _examine(proof, given, finders)
    except (Inconclusive, Rejected) as error:
        if is_in_the_store(error):
            raise
        raise Departs(str(error).rstrip(".")) from None
    except (LookupError, ValueError, TypeError, RuntimeError) as error:
        raise Departs(f"it cannot be compared with one ({type(error).__name__})") from error
