"""How coarsely torch may compute float32 products, by the names that a proof uses."""

from contextlib import ExitStack
from typing import Any

import torch

_HAS_ONE_FOR_EACH = hasattr(torch.backends.cudnn, "conv")


class _OlderSwitch:
    """Before 2.9, torch had only a switch for TF32, one for cuBLAS and one for all of cuDNN."""

    def __init__(self, backend: Any) -> None:
        self._backend = backend

    @property
    def fp32_precision(self) -> str:
        return "tf32" if self._backend.allow_tf32 else "none"

    @fp32_precision.setter
    def fp32_precision(self, precision: str) -> None:
        self._backend.allow_tf32 = precision == "tf32"


def _backends() -> dict[str, Any]:
    backends: Any = torch.backends
    if not _HAS_ONE_FOR_EACH:
        older = {"matmul": backends.cuda.matmul, "convolution": backends.cudnn}
        return {name: _OlderSwitch(backend) for name, backend in older.items()}
    return {
        "matmul": backends.cuda.matmul,
        "convolution": backends.cudnn.conv,
        "recurrent": backends.cudnn.rnn,
        "cpu_matmul": backends.mkldnn.matmul,
    }


def current() -> dict[str, Any]:
    return {name: backend.fp32_precision for name, backend in _backends().items()}


def set_until_closed(stack: ExitStack, name: str, precision: str) -> None:
    if (backend := _backends().get(name)) and backend.fp32_precision != precision:
        stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        backend.fp32_precision = precision
