"""Stand-ins for the kernels that fewer models reach. `neutral.py` says when they run."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from polstore.recipe.operators.guards import guarded

_aten = torch.ops.aten


def gradients(function: Callable[..., Any], inputs: Sequence[Tensor], given: Any) -> list[Tensor]:
    """Return the gradients of a function's inputs, given those of its results, by autograd.

    A result whose `given` gradient is None adds nothing.
    """
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    with torch.enable_grad():
        pairs = zip(function(*leaves), given, strict=True)
        results, outer = zip(*(pair for pair in pairs if pair[1] is not None), strict=True)
    return [*torch.autograd.grad(results, leaves, outer, materialize_grads=True)]


def _flash(query: Tensor, key: Tensor, value: Tensor, causal: bool, scale: Any) -> Tensor:
    """Return attention in the conventions of the flash kernel: the heads' axis comes after the
    positions', and a causal mask ends at the last key."""
    query, key, value = (tensor.transpose(-2, -3) for tensor in (query, key, value))
    mask = torch.ones(query.shape[-2], key.shape[-2], dtype=torch.bool, device=query.device)
    mask = mask.tril(key.shape[-2] - query.shape[-2]) if causal else mask
    attended = F.scaled_dot_product_attention(query, key, value, mask, scale=scale, enable_gqa=True)
    return attended.transpose(-2, -3)


def _flash_of_rows(ends: Sequence[Any], dropout: float, causal: bool, **named: Any) -> Any:
    """Return a function for flash attention over sequences that are packed one after another.

    `ends` has the sequences' boundaries in the queries and in the keys. Without boundaries, the
    input is an ordinary batch.
    """
    scale = named.pop("scale", None)
    if dropout or any(isinstance(x, Tensor) or x not in (None, -1) for x in named.values()):
        raise ValueError("a GPU's attention with dropout or a window has no stand-in")

    def attend(query: Tensor, key: Tensor, value: Tensor) -> list[Tensor]:
        if ends[0] is None or not ends[0].numel():
            return [_flash(query, key, value, causal, scale)]
        spans = zip(*(pairwise(each.tolist()) for each in ends), strict=True)
        rows = (_flash(query[a:b], key[c:e], value[c:e], causal, scale) for (a, b), (c, e) in spans)
        return [torch.cat([*rows])]

    return attend


def _flash_forward(*args: Any, **named: Any) -> tuple[Any, ...]:
    return *_flash_of_rows(args[3:5], args[7], args[8], **named)(*args[:3]), None, None, None, None


def _flash_backward(gradient: Tensor, *args: Any, **named: Any) -> Any:
    return gradients(_flash_of_rows(args[5:7], args[9], args[10], **named), args[:3], [gradient])


def _scaled_mm(
    a: Tensor, b: Tensor, scale_a: Tensor, scale_b: Tensor, *args: Any, **named: Any
) -> Tensor:
    given = dict(zip(("bias", "scale_result", "out_dtype"), args, strict=False)) | named
    product = (a.float() * scale_a) @ (b.float() * scale_b)
    if given.get("bias") is not None:
        product += given["bias"]
    return product.to(given.get("out_dtype") or a.dtype)


def _grid_sampler(images: Tensor, grid: Tensor) -> Tensor:
    """Stand in for cuDNN's grid sampler, which has only this one mode."""
    return F.grid_sample(images, grid, "bilinear", "zeros", align_corners=True)


def _grid_sampler_backward(images: Tensor, grid: Tensor, gradient: Tensor) -> Any:
    return gradients(lambda *given: [_grid_sampler(*given)], (images, grid), [gradient])


def _ctc_loss(log_probs: Tensor, targets: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    """Return each sample's CTC loss together with its gradient, as cuDNN does."""
    *lengths, blank, _deterministic, zero_infinity = rest

    def losses(given: Tensor) -> list[Tensor]:
        labels = targets.to(given.device, torch.int64)
        return [F.ctc_loss(given, labels, lengths[0], lengths[1], blank, "none", zero_infinity)]

    [found] = losses(log_probs.detach())
    return found, gradients(losses, [log_probs], [torch.ones_like(found)])[0]


def batch_norm_backward(input: Tensor, gradient: Tensor, *rest: Any) -> Any:
    """Stand in for the gradient of a GPU's batch norm in training. The last argument is epsilon."""
    *saved, epsilon = rest
    backward = guarded(_aten.native_batch_norm_backward.default)
    return backward(gradient, input, *saved, True, epsilon, [True] * 3)


def _lstm_layer(has_biases: bool, reverse: bool) -> Callable[..., list[Tensor]]:
    """Return a function that runs one LSTM layer, and gives its outputs and its two last states."""

    def layer(steps: Tensor, *given: Tensor) -> list[Tensor]:
        of_input, of_hidden, first_bias, second_bias, hidden, cell = given
        biases = (first_bias, second_bias) if has_biases else (None, None)
        outputs = []
        shape = hidden.shape
        hidden, cell = (each.reshape(shape[-2:]) for each in (hidden, cell))
        in_order = steps.flip(0) if reverse else steps
        for step in in_order:
            hidden, cell = torch.lstm_cell(step, (hidden, cell), of_input, of_hidden, *biases)
            outputs.append(hidden)
        output = torch.stack(outputs[::-1] if reverse else outputs)
        return [output, hidden.reshape(shape), cell.reshape(shape)]

    return layer


def _rnn_layer(*args: Any) -> tuple[Any, ...]:
    """Stand in for oneDNN's recurrent layer, which torch uses only for an LSTM."""
    return *_lstm_layer(args[12], args[7])(*args[:7]), None


def _rnn_layer_backward(*args: Any) -> Any:
    return gradients(_lstm_layer(args[17], args[13]), args[:7], args[10:13])


# The stand-ins for a GPU's kernels, by the kernel's name.
OF_A_GPU: dict[str, Callable[..., Any]] = {
    "_flash_attention_forward": _flash_forward,
    "_flash_attention_backward": _flash_backward,
    "_scaled_mm": _scaled_mm,
    "cudnn_grid_sampler": _grid_sampler,
    "cudnn_grid_sampler_backward": _grid_sampler_backward,
    "_cudnn_ctc_loss": _ctc_loss,
    "miopen_batch_norm": guarded(_aten.native_batch_norm.default),
    "miopen_batch_norm_backward": batch_norm_backward,
}
# The stand-ins for a CPU's kernels.
OF_A_CPU: dict[str, Callable[..., Any]] = {
    "mkldnn_rnn_layer": _rnn_layer,
    "mkldnn_rnn_layer_backward": _rnn_layer_backward,
}
