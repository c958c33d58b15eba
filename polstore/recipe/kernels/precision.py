"""How coarsely torch may compute float32 products, by the names that a proof uses."""

from contextlib import ExitStack
from typing import Any

import torch

_HAS_FP32_PRECISION = hasattr(torch.backends.cudnn, "conv")


class _OlderSwitch:
    """Gives `fp32_precision` to a backend that has only `allow_tf32`.

    Before 2.9, torch had only that switch, once for cuBLAS and once for all of cuDNN.
    """

    def __init__(self, backend: Any) -> None:
        self._backend = backend

    @property
    def fp32_precision(self) -> str:
        return "tf32" if self._backend.allow_tf32 else "none"

    @fp32_precision.setter
    def fp32_precision(self, precision: str) -> None:
        self._backend.allow_tf32 = precision == "tf32"


def _backends() -> dict[str, Any]:
    """Return the object that has the `fp32_precision` setting for each kind of product."""
    backends: Any = torch.backends
    if not _HAS_FP32_PRECISION:
        older = {"matmul": backends.cuda.matmul, "convolution": backends.cudnn}
        return {name: _OlderSwitch(backend) for name, backend in older.items()}
    return {
        "matmul": backends.cuda.matmul,
        "convolution": backends.cudnn.conv,
        "recurrent": backends.cudnn.rnn,
        "cpu_matmul": backends.mkldnn.matmul,
    }


def current() -> dict[str, Any]:
    """Return the precision that is set for each kind of product, such as "tf32" for "matmul"."""
    return {name: backend.fp32_precision for name, backend in _backends().items()}


def set_until_closed(stack: ExitStack, name: str, precision: str) -> None:
    """Set one kind of product's precision until `stack` closes. A kind that this torch lacks is
    ignored."""
    backend = _backends().get(name)
    if backend and backend.fp32_precision != precision:
        stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        backend.fp32_precision = precision
