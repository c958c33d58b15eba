"""The tensors that a script holds when it calls `record`, and so can give an auditor."""

import gc
from collections.abc import Iterator

import torch
from torch import Tensor, nn


def _all_tensors() -> Iterator[Tensor]:
    """Yield every tensor in this process, those of modules first. Some come more than once."""
    objects = gc.get_objects()
    modules = [each for each in objects if issubclass(type(each), nn.Module)]
    modules = [module for module in modules if "_modules" in vars(module)]
    children = {id(child) for module in modules for child in module.children()}
    for model in (module for module in modules if id(module) not in children):
        yield from (*model.parameters(), *model.buffers())
    yield from (each for each in objects if type(each) in (Tensor, nn.Parameter))


def tensors() -> list[Tensor]:
    """Return every tensor with values that this process holds.

    Those of modules come first, in their order. A sparse tensor comes as its indices and its
    values.
    """
    found = []
    for tensor in {id(each): each for each in _all_tensors()}.values():
        if tensor.is_nested or tensor.is_meta or nn.parameter.is_lazy(tensor):
            continue
        if tensor.layout == torch.sparse_coo:
            found += [tensor._indices(), tensor._values()]
        elif tensor.layout == torch.strided:
            found.append(tensor)
    return found
