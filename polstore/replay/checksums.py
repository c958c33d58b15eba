"""A short checksum of each tensor of a state, cheap enough to take after every step."""

from collections import defaultdict
from collections.abc import Mapping

import torch
from torch import Tensor

from polstore.proof.checksums import MODULUS

_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Sums:
    """The checksums of some tensors, by key. Sparse and complex tensors get none.

    Each is the sum of a tensor's values, read as whole numbers of their own width, so any one
    flipped bit shows and the layout in memory does not. A GPU is not waited for until `read` is
    called.
    """

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        alike: dict[tuple[torch.device, torch.dtype], dict[str, Tensor]] = defaultdict(dict)
        for key, tensor in tensors.items():
            integer = _INTEGERS.get(tensor.itemsize)
            if integer and tensor.layout == torch.strided and not tensor.is_complex():
                alike[tensor.device, integer][key] = tensor.view(integer).sum(dtype=integer)
        self._parts = [([*sums], torch.stack([*sums.values()])) for sums in alike.values()]

    def read(self) -> dict[str, int]:
        return {
            key: total % MODULUS
            for keys, totals in self._parts
            for key, total in zip(keys, totals.tolist(), strict=True)
        }
