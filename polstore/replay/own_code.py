"""Replays with a model, optimizers and loss from Python code that the user named with --recipe."""

from collections.abc import MutableMapping, Sequence

import torch
from torch import Tensor

from polstore.errors import UsageError
from polstore.proof import documents as d
from polstore.recipe import batch as batches
from polstore.recipe.code import Code
from polstore.recipe.kernels import attention
from polstore.recipe.kernels.casting import autocast
from polstore.recipe.state import optimizers
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.param_groups import GroupState
from polstore.recipe.state.tensors import torch_dtype


class OwnCode:
    """The user's own model, optimizers and loss. Making one raises `UsageError` unless the model
    and the optimizers are those that the recipe describes."""

    def __init__(self, code: Code, recipe: d.Recipe, device: torch.device) -> None:
        self._code = code
        self._device = device
        self._model = Model(code.model.to(device))
        self._require_like(recipe)
        self.optimizers = code.optimizers
        self.groups = [list(optimizer.param_groups) for optimizer in code.optimizers]
        pairs = enumerate(zip(code.optimizers, recipe.optimizers, strict=True))
        self.group_state = GroupState({i: own for i, (own, said) in pairs if said.group_state})

    def _require_like(self, recipe: d.Recipe) -> None:
        model = self._model
        ours, theirs = (
            {(s.name, s.role, s.layout.dtype, s.layout.shape, s.same_as) for s in slots}
            for slots in (model.slots, recipe.tensors)
        )
        if odd := sorted(name for name, *_ in ours ^ theirs):
            raise UsageError(f"your --recipe builds another model than the proof's: see {odd[0]}.")
        if model.default_dtype != recipe.default_dtype:
            raise UsageError(
                f"the proof was trained with {recipe.default_dtype or 'float32'} as torch's "
                "default type, and your --recipe sets another."
            )
        described = [
            (type(o).__name__, optimizers.describe_groups(o, model.parameters))
            for o in self._code.optimizers
        ]
        built = [(kind, [g.parameters for g in groups]) for kind, groups in described]
        recorded = [(o.kind, [g.parameters for g in o.groups]) for o in recipe.optimizers]
        if built != recorded:
            raise UsageError(
                "your --recipe builds other optimizers than the proof's. `polstore show` lists "
                "them."
            )

    def adopt(self, name: str, tensor: Tensor) -> Tensor:
        """Put `tensor`'s values into the model's own tensor of that name, and return the latter."""
        live = self._model.tensors()[name]
        live.data = tensor
        return live

    def loss(
        self, call: d.Code, state: MutableMapping[str, Tensor], inputs: Sequence[Tensor]
    ) -> Tensor:
        """Call the loss function as the prover did. Buffers that it replaces go into `state`."""
        for name, module in self._model.modules.items():
            module.training = name not in call.evaluating
        dtype = torch_dtype(call.autocast) if call.autocast else None
        with autocast(self._device, dtype), attention.chosen(call.attention):
            batch = batches.from_description(call.batch, [t.to(self._device) for t in inputs])
            loss = batches.loss_of(self._code.loss_fn(self._code.model, batch))
        state.update(self._model.buffers())
        return loss
