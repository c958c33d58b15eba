"""`build`: makes a model under a seed tied to the signer's key, and remembers how."""

import gc
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, ParamSpec, TypeVar
from weakref import WeakKeyDictionary

import torch
from msgspec.structs import replace
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

from polstore import limits
from polstore.errors import Inconclusive, NotReplayable, UsageError
from polstore.ledger import keys
from polstore.proof import documents as d
from polstore.recipe.start import constructor as constructors
from polstore.recipe.start import resizing, sinusoids
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import as_numbers, to_raw, torch_dtype
from polstore.store.arrays import Array, holds, make_arrays
from polstore.store.objects import Store
from polstore.torch_private import NormBase, without_modes

P = ParamSpec("P")
M = TypeVar("M", bound=nn.Module)
# How far a new embedding row may be from the mean of the old ones, as a share of each column's
# standard deviation. Transformers adds noise of a thirtieth of this.
_RESIZING_NOISE = 1e-3


class _Constructor(NamedTuple):
    """What one call of `build` did: the operators that it ran, and the constants that they used.
    The seeds of its random calls derive from `nonce` and the signer's key."""

    nonce: int
    nodes: tuple[d.Node, ...]
    constants: list[Tensor]


# For each module that `build` made: its constructor, and where in that each of its tensors was
# made. It is kept by module so that a built model may be wrapped, or become part of a larger one.
_built: WeakKeyDictionary[nn.Module, tuple[_Constructor, dict[str, Any]]] = WeakKeyDictionary()


def draw_nonce() -> int:
    """Return a random number from which, with the signer's key, seeds are derived.

    It comes from torch's own generator, so that a seeded script stays repeatable. It is hidden from
    dispatch modes, so that it does not count as a draw of a constructor that is being traced, as an
    auditor's --recipe is.
    """
    with without_modes():
        return int(torch.randint(2**53, (), device="cpu"))


class _Tracer(constructors.Tracer):
    """A constructor's tracer that also notes copies of loaded values into the front of a tensor, as
    when embeddings are resized. `copied` has the number of values for each such storage."""

    def __init__(self, signer: str, nonce: int) -> None:
        super().__init__(signer, nonce)
        self.copied: dict[StorageWeakRef, int] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if func is torch.ops.aten.copy_.default and result.layout == torch.strided:
            is_at_the_front = result.is_contiguous() and not result.storage_offset()
            if is_at_the_front and not (result.is_meta or self.view(result)):
                self.copied[StorageWeakRef(result.untyped_storage())] = result.numel()
        return result


@torch.no_grad()
def _round_added_rows_to_mean(name: str, weight: Tensor, copied: int) -> None:
    """Set the rows after the first `copied` values to exactly the mean of the rows before them.

    Resizing gives new tokens that mean plus a little noise, which no auditor could make again. Rows
    that are further from the mean are left as they are, with a warning.
    """
    if not (weight.is_floating_point() and 0 < copied < weight.numel()):
        return
    old, added = weight.tensor_split([copied // weight[0].numel()])
    mean = resizing.mean_row(old).to(weight.device)
    slack = _RESIZING_NOISE * old.std(0, correction=0) + torch.finfo(mean.dtype).eps * mean.abs()
    if ((added - mean).abs() <= slack).all():
        added.copy_(mean)
    else:
        warnings.warn(
            f"polstore: {name} was resized, and an auditor cannot make its new rows again. Start "
            "them at the mean of the old ones, as resize_token_embeddings does by default, or "
            "start the script with `polstore run`.",
            stacklevel=3,
        )


def build(factory: Callable[P, M], *args: P.args, **kwargs: P.kwargs) -> M:
    """Return `factory(*args, **kwargs)`, made so that an auditor can rebuild its first weights.

    `factory` is a model's class, or any function that returns a torch.nn.Module. Its random calls
    get seeds that derive from your signing key. All initialisation must happen inside `factory`, on
    the CPU. Move the model afterwards.
    """
    if isinstance(factory, nn.Module):
        raise UsageError("build needs the constructor, not a model: polstore.build(Net, ...).")
    nonce = draw_nonce()
    with _Tracer(keys.signer(), nonce) as tracer:
        model = factory(*args, **kwargs)
    if not isinstance(model, nn.Module):
        raise UsageError(f"the factory must return a torch.nn.Module, not {type(model).__name__}.")
    for name, weight in model.named_parameters():
        if weight.is_meta:
            warnings.warn(
                f"polstore: {name} is still on the meta device, so its first values will not come "
                "from your seed. Call to_empty and initialise the model inside the factory.",
                stacklevel=2,
            )
            break
        if type(weight) is nn.Parameter and weight.layout == torch.strided:
            copied = tracer.copied.get(StorageWeakRef(weight.untyped_storage()), 0)
            _round_added_rows_to_mean(name, weight, copied)
    constructor = _Constructor(nonce, tuple(tracer.nodes), tracer.constants)
    for module in model.modules():
        tensors = {**module._parameters, **module._buffers}
        if any(t is not None and nn.parameter.is_lazy(t) for t in tensors.values()):
            raise UsageError("the model has lazy layers. Run it once inside the factory.")
        views = {name: tracer.view(t) for name, t in tensors.items() if t is not None}
        _built[module] = constructor, {name: view for name, view in views.items() if view}
    return model


def was_built(model: Model) -> bool:
    """Whether `build` made any module that holds one of the model's tensors."""
    return any(module in _built for module, _ in model.owners.values())


def put_constants(constants: list[Tensor], store: Store | None) -> tuple[Array, ...]:
    """Store a graph's constants, and return them as arrays. With no store they are only hashed."""
    raws = {str(index): to_raw(tensor) for index, tensor in enumerate(constants)}
    arrays = make_arrays(raws, 1 << 20, store.put_chunks) if store else make_arrays(raws, 1 << 20)
    return tuple(arrays.values())


def _constructors_of(model: Model) -> list[tuple[_Constructor, dict[str, Any]]]:
    """Return each constructor that made some of the model's tensors, with where it made each one,
    by the tensor's key in a checkpoint."""
    found: dict[int, tuple[_Constructor, dict[str, Any]]] = {}
    for slot in model.slots:
        module, attribute = model.owners[slot.same_as or slot.name]
        if not slot.same_as and module in _built and attribute in _built[module][1]:
            constructor, views = _built[module]
            _, outputs = found.setdefault(id(constructor), (constructor, {}))
            outputs[slot.key] = views[attribute]
    return list(found.values())


def built_portably(model: Model) -> dict[str, Tensor]:
    """Return the values that `build` would have drawn in portable arithmetic, by tensor name.

    Tensors that were changed after `build`, or that have those values already, are left out.
    """
    tensors = model.tensors()
    remade: dict[str, Tensor] = {}

    def has_values(name: str, values: Tensor) -> bool:
        return values.to(tensors[name]).equal(tensors[name])

    for (nonce, nodes, constants), views in _constructors_of(model):
        program = d.Start(nonce, "", nodes, {k.partition("/")[2]: v for k, v in views.items()})
        rebuild = partial(constructors.replay, program, keys.signer(), constants)
        unchanged = [name for name, values in rebuild().items() if has_values(name, values)]
        try:
            again = rebuild(is_portable=True)
        except Inconclusive as problem:
            raise NotReplayable(
                f"in the model's constructor, {problem} Initialise the model in another way, make "
                "it without polstore.build, or leave out portable=True."
            ) from None
        remade |= {name: again[name] for name in unchanged if not has_values(name, again[name])}
    return remade


def start_from(model: Model, remade: Mapping[str, Tensor]) -> None:
    """Overwrite the model's tensors with `remade`, and also every copy of those parameters that
    this process holds.

    A moving average or a target network begins as such a copy, and would otherwise bring the old
    draw into the run from outside.
    """
    if not remade:
        return
    by_shape = defaultdict(list)
    for each in gc.get_objects():
        is_plain = type(each) in (Tensor, nn.Parameter) and each.layout == torch.strided
        if is_plain and not (each.is_nested or each.is_meta or each.is_inference()):
            by_shape[each.shape, each.dtype].append(each.detach())
    tensors = model.tensors()
    for name, values in remade.items():
        own = tensors[name].detach()
        alike = by_shape[own.shape, own.dtype] if name in model.parameters else ()
        copies = [each for each in alike if each.to(own.device).equal(own)]
        for tensor in [own, *copies]:
            tensor.copy_(values)


def put_starts(
    store: Store,
    model: Model,
    recipe: d.Recipe,
    first: Mapping[str, Array],
    *,
    is_explained_otherwise: bool = False,
    is_portable: bool = False,
) -> tuple[str, ...]:
    """Store how `build` made the model, and return the digests of those `Start` documents.

    They cover the tensors that are in the `first` checkpoint as `build` left them. Changed ones
    cause a warning, unless the start `is_explained_otherwise`, by a parent proof or a script.
    """
    programs = []
    changed = []
    for (nonce, nodes, constants), views in _constructors_of(model):
        program = d.Start(
            nonce, constructors.generator(), nodes, views, put_constants(constants, store)
        )
        built = constructors.replay(program, keys.signer(), constants, is_portable=is_portable)
        same = {
            key: views[key]
            for key, tensor in built.items()
            if holds(first[key], to_raw(tensor.to(torch_dtype(first[key].dtype))))
        }
        changed += [key.partition("/")[2] for key in views if key not in same]
        if same:
            programs.append(replace(program, outputs=same))
    try:
        constructors.check(programs, recipe)
    except Inconclusive as problem:
        warnings.warn(f"polstore: the start is not recorded, because {problem}", stacklevel=2)
        return ()
    if changed and not is_explained_otherwise:
        warnings.warn(
            f"polstore: {len(changed)} tensors, such as {changed[0]}, changed after "
            "polstore.build. Initialise them inside its factory; or, if they were loaded, an audit "
            "needs --base or a parent proof.",
            stacklevel=2,
        )
    return tuple(store.put_document(program) for program in programs)


def _is_computed(buffer: Tensor) -> bool:
    """Whether a buffer holds more than the few distinct values of a fill or a mask, and is not a
    known table of sinusoids."""
    if buffer.layout != torch.strided or not buffer.is_floating_point() or buffer.itemsize < 2:
        return False
    if len(buffer.detach().flatten()[: 1 << 16].unique()) <= 3:
        return False
    return not sinusoids.is_table(as_numbers(buffer).reshape(buffer.shape).numpy())


def warn_of_unexplained_buffers(model: Model, recipe: d.Recipe) -> None:
    """Warn if modules that `build` did not make hold more computed values than a recipe may spell
    out.

    Weights can pass as freshly drawn, but a computed table cannot. A norm's statistics are ignored:
    they are computed only in a trained model, whose weights need a base anyway.
    """
    sizes = {}
    for name, buffer in model.buffers().items():
        module = model.owners[name][0]
        is_norm = isinstance(module, NormBase)
        if module not in _built and not is_norm and _is_computed(buffer):
            sizes[name] = buffer.numel()
    if sum(sizes.values()) > limits.literals(recipe.weights):
        warnings.warn(
            f"polstore: nothing shows where the buffer {max(sizes, key=sizes.__getitem__)} comes "
            "from, so an audit may be inconclusive unless it is given with --base. To mend that, "
            "make the model with polstore.build.",
            stacklevel=2,
        )
