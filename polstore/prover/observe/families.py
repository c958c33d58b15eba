"""Sorts batches into families that can share graphs, and remembers which graph fitted which."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from polstore import limits
from polstore.errors import NotReplayable
from polstore.prover.observe.flattening import ambient_autocast
from polstore.recipe import batch as batches
from polstore.recipe.kernels import attention
from polstore.recipe.state.live_model import Model

# Python numbers in a batch become inputs if the loss allows it. Otherwise the graph fixes them.
_LIFTS: tuple[tuple[type, ...], ...] = ((float, int), (float,), ())
# A field that took this many values with no effect on the loss, such as a file name, is ignored.
_HARMLESS_VALUES = 8
_TRAINING = attrgetter("training")
_REQUIRES_GRAD = attrgetter("requires_grad")


class Variant(NamedTuple):
    """What may differ within a family: the inputs' shapes, and hashes of the other fields."""

    shapes: tuple[torch.Size, ...]
    fields: tuple[tuple[int, int], ...]


@dataclass
class Family:
    """The batches of one structure, met with the model in one mode, and the graphs that fit
    them."""

    # Each module's `training` flag, one byte for each.
    training: bytes
    autocast: torch.dtype | None
    attention: tuple[str, ...]
    # The types of Python number that become tensors.
    lift: tuple[type, ...] = ()
    graphs: list[int] = field(default_factory=list)
    # The graph that last fitted each variant.
    fitting: dict[Variant, int] = field(default_factory=dict)
    # By the position of a field that is not a tensor, the hashes of its values so far.
    values: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    # Whether a batch with other such values has been seen to give the very same graph.
    ignores_fields: bool = False
    # Why no graph can express these batches, if so.
    failure: str | None = None
    # The graphs for each way through loss_fn, by that way's fingerprint.
    ways: dict[int, list[int]] = field(default_factory=dict)
    # The graph for each variant and fingerprint.
    by_way: dict[tuple[Variant, int], int] = field(default_factory=dict)

    def fits(self, variant: Variant, graph: int, way: int = 0) -> None:
        """Take note that this graph is right for that variant."""
        self.by_way[variant, way] = graph
        if graph not in self.graphs:
            self.graphs.append(graph)
        self.fitting[variant] = graph
        for position, value in variant.fields:
            self.values[position].add(value)

    def may_need_other_constants(self, variant: Variant) -> bool:
        """Whether a field that loss_fn could make a tensor of, such as a list, has a new value."""
        is_new = any(value not in self.values[position] for position, value in variant.fields)
        return is_new and bool(self.fitting) and not self.ignores_fields

    def steering_fields(self, leaves: list[Any]) -> tuple[tuple[int, int], ...]:
        """Return the position and hash of each leaf that is not a tensor and may steer the loss.

        A number always may, as in `if epoch > 9`. Any other field stops counting once it has had
        many values.
        """
        many = _HARMLESS_VALUES * len(self.graphs)
        return tuple(
            (position, hash(repr(leaf)))
            for position, leaf in enumerate(leaves)
            if isinstance(leaf, int | float)
            or (not isinstance(leaf, Tensor) and len(self.values[position]) <= many)
        )


class Call(NamedTuple):
    """A batch as loss_fn will get it. `graph` is None until one is known to fit."""

    batch: Any
    leaves: list[Any]
    inputs: list[Tensor]
    family: Family
    variant: Variant
    graph: int | None


class Families:
    """The families of a run's batches.

    `capture` makes the first graph of a new family from a batch, and returns its number.
    """

    def __init__(self, model: Model, capture: Callable[[Any, list[Any]], int]) -> None:
        self._capture = capture
        self._device_type = model.device.type
        self._modules = [*model.modules.values()]
        self._parameters = [*model.parameters.values()]
        self._families: dict[Hashable, Family] = {}
        # The rest of a Call, for batches that are nothing but their inputs, by form and modes.
        self._familiar: dict[Hashable, tuple[Family, Variant, int]] = {}

    def place(self, batch: Any) -> Call:
        """Return the batch as a `Call`, with its family and any graph that is known to fit.

        Raises NotReplayable if the batch is too large or its family cannot be captured. This runs
        at every step, so batches of a familiar form are cached.
        """
        modes = (
            bytes(map(_TRAINING, self._modules)),
            bytes(map(_REQUIRES_GRAD, self._parameters)),
            ambient_autocast(self._device_type),
            attention.current(),
        )
        form, tensors = batches.flat_form(batch)
        known = self._familiar.get((form, modes))
        if known and not known[0].failure:
            return Call(batch, tensors, tensors, *known)
        call = self._look_up(batch, modes)
        nbytes = sum(tensor.nbytes for tensor in call.inputs)
        if nbytes > limits.BATCH_BYTES or len(call.inputs) > limits.BATCH_TENSORS:
            raise NotReplayable(
                f"a batch may have up to {limits.BATCH_TENSORS} tensors and "
                f"{limits.BATCH_BYTES} bytes. Split it, and accumulate gradients."
            )
        if form and call.graph is not None and [*map(id, call.inputs)] == [*map(id, tensors)]:
            self._familiar[form, modes] = call.family, call.variant, call.graph
        return call

    def _look_up(
        self, batch: Any, modes: tuple[bytes, bytes, torch.dtype | None, tuple[str, ...]]
    ) -> Call:
        """Do the work of `place` for a batch that is not cached, starting a family if needed."""
        leaves: list[Any] = []
        structure = batches.flatten(batch, leaves)
        types = [(leaf.dtype, leaf.dim()) for leaf in leaves if isinstance(leaf, Tensor)]
        key = (structure, *types, modes)
        if key not in self._families:
            self._families[key] = Family(training=modes[0], autocast=modes[2], attention=modes[3])
        family = self._families[key]
        if family.failure:
            raise NotReplayable(family.failure)
        if not family.graphs:
            self._capture_first(family, batch, leaves)
        if family.lift:
            leaves = [batches.as_tensor(leaf, family.lift) for leaf in leaves]
            batch = batches.rebuild(batch, iter(leaves))
        inputs = [leaves[position] for position in batches.input_order(leaves)]
        fields = () if len(inputs) == len(leaves) else family.steering_fields(leaves)
        variant = Variant(tuple([tensor.shape for tensor in inputs]), fields)
        return Call(batch, leaves, inputs, family, variant, family.fitting.get(variant))

    def _capture_first(self, family: Family, batch: Any, leaves: list[Any]) -> None:
        """Capture with as many of the batch's numbers turned into inputs as the loss allows."""
        failure = NotReplayable(
            f"a batch may hold up to {limits.BATCH_SCALARS} single numbers. Put the others in a "
            "vector."
        )
        tried = set()
        for lift in _LIFTS:
            lifted = [batches.as_tensor(leaf, lift) for leaf in leaves]
            scalars = sum(isinstance(leaf, Tensor) and not leaf.dim() for leaf in lifted)
            if scalars in tried or scalars > limits.BATCH_SCALARS:
                continue
            tried.add(scalars)
            try:
                family.graphs.append(self._capture(batch, lifted))
            except NotReplayable as error:
                failure = error
                continue
            if any(a is not b for a, b in zip(leaves, lifted, strict=True)):
                family.lift = lift
            return
        family.failure = str(failure)
        raise failure
