"""Checks that first weights are what a library's constructor makes, from a seeded generator.

The constructor runs twice. The first time shows which draw each tensor comes from, and a finder
proposes a generator for it. The second time draws with those, and must give the proof's tensors.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

from polstore.proof import documents as d
from polstore.recipe.kernels import devices, portable
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import read_tensor
from polstore.standard import Departs, model
from polstore.store.arrays import Array
from polstore.store.objects import Store
from polstore.torch_private import TorchDispatchMode, tree_leaves

# A generator is followed through this many values at most.
REACH = 1 << 28
# A constructor may make this many random calls.
_DRAWS = 1 << 16
# A generator is advanced by this many values at a time.
_BLOCK = 1 << 20
# A rebuilt value may be off by this share of its tensor's largest.
_ROUNDING = 1e-5
_OVERWRITING = ("copy_", "fill_", "zero_")


class Source(NamedTuple):
    """The state of a generator that was given `seed`, and has since drawn `position` values."""

    seed: int
    position: int = 0


class Draw(NamedTuple):
    """A constructor's random call: its place among them, its operator and its other arguments."""

    number: int
    operator: str
    arguments: tuple[Any, ...]


# For tensors by their keys, proposes the generator of each one's draw.
Locate = Callable[[Mapping[str, Draw]], Mapping[str, Source]]


def _states(sources: Mapping[int, Source]) -> dict[int, Tensor]:
    """Return the generator state for each draw's number, unless its position is out of reach.

    The states of one seed are reached in one pass over its stream.
    """
    generator = torch.Generator()
    states = {}
    reached = None
    for number, source in sorted(sources.items(), key=lambda item: item[1]):
        if not 0 <= source.position <= REACH:
            continue
        if reached is None or reached.seed != source.seed:
            generator.manual_seed(source.seed)
            reached = Source(source.seed)
        for at in range(reached.position, source.position, _BLOCK):
            torch.rand(min(_BLOCK, source.position - at), generator=generator, dtype=torch.float32)
        states[number] = generator.get_state()
        reached = source
    return states


class Draws(TorchDispatchMode):
    """A dispatch mode that follows which random calls each tensor's values come from.

    The calls are numbered in order. Each draws from its generator in `sources`, or gives zeros if
    it has none.
    """

    def __init__(self, sources: Mapping[int, Source], *, is_portable: bool = False) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._states = _states(sources)
        self._is_portable = is_portable
        self._origins: dict[StorageWeakRef, dict[int, Draw]] = {}
        self._count = 0

    def of(self, tensor: Tensor) -> list[Draw]:
        """Return the draws that the tensor's values come from."""
        return [*self._origins.get(StorageWeakRef(tensor.untyped_storage()), {}).values()]

    def _draw(self, func: Any, args: Any, kwargs: Any) -> Any:
        if self._count >= _DRAWS:
            raise Departs("its model's constructor draws without end")
        state = self._states.get(self._count)
        if state is None:
            return args[0].zero_() if func._schema.is_mutable else func(*args, **kwargs).zero_()
        with devices.Seeded([torch.default_generator], None):
            torch.default_generator.set_state(state)
            function = portable.function_for(func) if self._is_portable else func
            return function(*args, **kwargs)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func.__name__.partition(".")[0]
        inputs = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        is_draw = torch.Tag.nondeterministic_seeded in func.tags
        origins = {}
        if is_draw:
            numbers = tuple(each for each in args if isinstance(each, int | float))
            origins[self._count] = Draw(self._count, name, numbers)
            result = self._draw(func, args, kwargs)
            self._count += 1
        else:
            result = func(*args, **kwargs)
        if name.endswith("_like") or name.startswith("new_"):
            inputs = []
        elif inputs and (is_draw or name in _OVERWRITING):
            is_whole = inputs[0].nbytes == inputs[0].untyped_storage().nbytes()
            if is_whole:  # Nothing is left of the values that it had.
                inputs = inputs[1:]
        if name != "set_":
            origins |= {draw.number: draw for tensor in inputs for draw in self.of(tensor)}
            for tensor in (leaf for leaf in tree_leaves(result) if isinstance(leaf, Tensor)):
                self._origins[StorageWeakRef(tensor.untyped_storage())] = origins
        return result


def _is_same(ours: Tensor, theirs: Tensor) -> bool:
    """Whether two tensors are equal, or for floats equal up to rounding in every value.

    Normal draws and computed tables round differently between machines.
    """
    if ours.equal(theirs):
        return True
    if not ours.is_floating_point():
        return False
    slack = _ROUNDING * float(ours.abs().max())
    return torch.allclose(theirs.double(), ours.double(), torch.finfo(ours.dtype).eps, slack)


def _reset_head(module: nn.Module) -> None:
    """Initialise the last linear layer anew, as if a script had replaced the classifier's head."""
    layers = [each for each in module.modules() if isinstance(each, nn.Linear)]
    if layers:
        layers[-1].reset_parameters()


class Constructor:
    """Runs a library's constructor, to find which first tensors it makes.

    `module` is the model that it built, and is set once `unusual` has been called.
    """

    module: nn.Module

    def __init__(self, hint: d.Hint, recipe: d.Recipe, *, is_portable: bool) -> None:
        self._hint = hint
        self._recipe = recipe
        self._is_portable = is_portable

    def _run(self, draws: Draws, *, has_new_head: bool) -> Mapping[str, Tensor]:
        with draws:
            self.module = model.construct(self._hint, self._recipe)
            if has_new_head:
                _reset_head(self.module)
        model.require_like(self.module, self._hint, self._recipe)
        return Model(self.module).state([]).tensors

    def _unmade(
        self, store: Store, first: Mapping[str, Array], locate: Locate, *, has_new_head: bool
    ) -> dict[str, Array]:
        """Return those of the `first` tensors that the constructor does not make."""
        draws = Draws({})
        built = self._run(draws, has_new_head=has_new_head)
        origins = {key: draws.of(built[key]) for key in first}
        single = {key: found[0] for key, found in origins.items() if len(found) == 1}
        sources = {single[key].number: source for key, source in locate(single).items()}
        if sources:
            del built
            draws = Draws(sources, is_portable=self._is_portable)
            built = self._run(draws, has_new_head=has_new_head)

        def is_made(key: str) -> bool:
            theirs = read_tensor(store, first[key])
            ours = built[key].detach().to(theirs.dtype)
            was_drawn = all(draw.number in sources for draw in origins[key])
            return was_drawn and _is_same(ours, theirs)

        return {key: array for key, array in first.items() if not is_made(key)}

    def unusual(self, store: Store, first: Mapping[str, Array], locate: Locate) -> list[str]:
        """Return the keys of the `first` tensors that the constructor does not make.

        For an image classifier, a head that starts as any new linear layer counts as made.
        """
        left = self._unmade(store, first, locate, has_new_head=False)
        if left and self._hint.library in ("torchvision", "timm"):
            left = self._unmade(store, left, locate, has_new_head=True)
        return [*left]
