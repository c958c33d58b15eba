"""Autocast as CUDA does it, on any device. Each kind of device has lists of its own, and a CPU
would keep a softmax or a norm in half precision where CUDA takes float32."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from polstore.recipe.trace.effects import is_composite
from polstore.torch_private import OpOverload, tree_leaves, tree_map_only

# The accepted operators whose arguments CUDA casts to the narrow type.
NARROWED = """
addbmm addmm addmv addr baddbmm bmm conv1d conv2d conv3d conv_transpose1d conv_transpose2d
conv_transpose3d convolution einsum gru_cell linalg_multi_dot linalg_vecdot linear lstm_cell matmul
mm mv prelu rnn_relu_cell rnn_tanh_cell scaled_dot_product_attention
"""
# Those whose arguments it casts to float32.
WIDENED = """
acos asin binary_cross_entropy_with_logits cdist cosh cosine_embedding_loss cosine_similarity
cumprod cumsum dist erfinv exp expm1 group_norm hinge_embedding_loss huber_loss kl_div l1_loss
layer_norm linalg_matrix_norm linalg_vector_norm log log10 log1p log2 log_softmax logsumexp
margin_ranking_loss mse_loss multi_margin_loss multilabel_margin_loss native_layer_norm nll_loss
norm pdist poisson_nll_loss pow prod reciprocal rms_norm rsqrt sinh smooth_l1_loss soft_margin_loss
softmax softplus sum tan triplet_margin_loss upsample_bicubic2d _upsample_bicubic2d_aa
upsample_bilinear2d _upsample_bilinear2d_aa upsample_linear1d upsample_nearest1d upsample_nearest2d
upsample_nearest3d _upsample_nearest_exact2d upsample_trilinear3d
"""
# Those whose arguments it casts to the widest type among them.
PROMOTED = (
    "addcdiv addcmul atan2 bilinear cross dot grid_sampler index_put scatter_add tensordot vdot"
)
# These call some of WIDENED, and so come out in float32 too.
_WIDENED_WITHIN = "cross_entropy_loss nll_loss_nd square linalg_norm"
_NARROWED = {*NARROWED.split()}
_PROMOTED = {*PROMOTED.split()}
_WIDENED = {*WIDENED.split(), *_WIDENED_WITHIN.split()}


def _is_cast(tensor: Any) -> bool:
    """Whether autocast converts this value: a floating-point tensor other than float64."""
    is_float = isinstance(tensor, Tensor) and tensor.is_floating_point()
    return is_float and tensor.dtype != torch.float64


def _type_for(name: str, given: Any, narrow: torch.dtype) -> torch.dtype | None:
    """Return the type to which CUDA casts an operator's arguments, or None if it leaves them."""
    if name in _PROMOTED:
        types = {tensor.dtype for tensor in tree_leaves(given) if _is_cast(tensor)}
        return torch.float32 if torch.float32 in types else narrow
    if name in _NARROWED:
        return narrow
    return torch.float32 if name in _WIDENED else None


class _AsOnCuda(TorchFunctionMode):
    """A mode that casts each operator's arguments by CUDA's lists.

    The device's own autocast stays on only inside unlisted operators that are made of others.
    """

    def __init__(self, kind: str) -> None:
        super().__init__()
        self._kind = kind

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not (isinstance(func, OpOverload) and torch.is_autocast_enabled(self._kind)):
            return func(*args, **kwargs)
        name = func.__name__.partition(".")[0]
        given = args, kwargs
        dtype = _type_for(name, given, torch.get_autocast_dtype(self._kind))
        if dtype is not None:
            args, kwargs = tree_map_only(Tensor, lambda t: t.to(dtype) if _is_cast(t) else t, given)
        elif is_composite(func):
            return func(*args, **kwargs)
        with torch.autocast(self._kind, enabled=False):
            return func(*args, **kwargs)


@contextmanager
def autocast(
    device: torch.device, dtype: torch.dtype | None, lists: str | None = None
) -> Iterator[None]:
    """Run the block under autocast to `dtype`, or with autocast off if that is None.

    With `lists="cuda"`, operators are cast as on CUDA, whatever the device.
    """
    kind = "cpu" if device.type == "meta" else device.type
    with torch.autocast(kind, dtype, enabled=dtype is not None):
        if lists == "cuda" and kind != "cuda" and dtype is not None:
            with _AsOnCuda(kind):
                yield
        else:
            yield
