"""Builds an unsharded stand-in for an FSDP2 model, from which its loss can be exported."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from polstore import private
from polstore.errors import NotReplayable
from polstore.prover.ranks import Ranks
from polstore.recipe.state.live_model import Model


def _remove_fsdp_hooks(module: nn.Module) -> None:
    for hooks in (module._forward_pre_hooks, module._forward_hooks):
        for key, hook in list(hooks.items()):
            if "fsdp" in getattr(hook, "__module__", ""):
                del hooks[key]


def unsharded_twin(model: Model, ranks: Ranks) -> Model:
    """Return a copy of the model as it was before fully_shard, whose parameters take no memory."""
    private.require(ranks.sharded[0]._get_fsdp_state(), "torch", "_mp_policy.param_dtype")
    if any(module._get_fsdp_state()._mp_policy.param_dtype for module in ranks.sharded):
        raise NotReplayable(
            "FSDP's MixedPrecisionPolicy cannot be recorded. Use torch.autocast in its place."
        )
    # By the original's id, so that shared modules and tied weights stay so.
    made: dict[int, Any] = {}

    def hollow(tensor: Tensor) -> Any:
        one = torch.zeros((), dtype=tensor.dtype, device=tensor.device)
        return made.setdefault(id(tensor), nn.Parameter(one.expand(tensor.shape), False))

    def unsharded(module: nn.Module) -> Any:
        if id(module) in made:
            return made[id(module)]
        kind = type(module).__bases__[-1] if module in ranks.sharded else type(module)
        clone: Any = object.__new__(kind)
        made[id(module)] = clone
        for name, value in vars(module).items():
            is_private_dict = name[0] == "_" and isinstance(value, dict)
            vars(clone)[name] = copy.copy(value) if is_private_dict else value
        clone._parameters = {
            name: None if parameter is None else hollow(parameter)
            for name, parameter in module._parameters.items()
        }
        clone._modules = {
            name: None if child is None else unsharded(child)
            for name, child in module._modules.items()
        }
        _remove_fsdp_hooks(clone)
        return clone

    return Model(unsharded(model.module))
