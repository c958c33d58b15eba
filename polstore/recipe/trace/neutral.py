"""Runs the kernels that only one kind of device has on any device.

On its own kind of device a kernel runs as it is. Elsewhere a stand-in runs: plain operators that
give the same results up to rounding.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from polstore.recipe.kernels import devices
from polstore.recipe.operators.guards import guarded
from polstore.recipe.trace import rare_kernels

_aten = torch.ops.aten
_SOFTMAXES = ("aten._softmax.default", "aten._log_softmax.default")
_SOFTMAX_GRADIENTS = (
    "aten._softmax_backward_data.default",
    "aten._log_softmax_backward_data.default",
)
_PRODUCTS = ("mm", "addmm", "bmm", "baddbmm")


def _batch_norm(*args: Any) -> tuple[Tensor, ...]:
    """Stand in for cuDNN's batch norm, whose last result is a buffer that is left empty here."""
    results = guarded(_aten.native_batch_norm.default)(*args)
    return *results, results[0].new_zeros(0, dtype=torch.uint8)


def _batch_norm_backward(input: Tensor, gradient: Tensor, *rest: Any) -> Any:
    *saved, epsilon, _reserve = rest
    return rare_kernels.batch_norm_backward(input, gradient, *saved, epsilon)


def _attend(
    query: Tensor, key: Tensor, value: Tensor, bias: Any, dropout: float, causal: bool, scale: Any
) -> Tensor:
    if dropout:
        raise ValueError("a GPU's attention drops values that no other device can draw again")
    return torch.nn.functional.scaled_dot_product_attention(
        query, key, value, bias, is_causal=causal, scale=scale, enable_gqa=True
    )


def _is_set(args: Sequence[Any], position: int) -> bool:
    """Whether an optional flag is given at that position, and is true."""
    return position < len(args) and bool(args[position])


def _attention(results: int, bias_at: int | None, dropout_at: int) -> Callable[..., Any]:
    """Return a stand-in for an attention kernel with that many results and those argument
    positions.

    All results but the first are None. They serve the backward kernel alone, and its stand-in needs
    none.
    """

    def forward(*args: Any, scale: Any = None) -> tuple[Any, ...]:
        dropout = args[dropout_at] if dropout_at < len(args) else 0.0
        causal = _is_set(args, dropout_at + 1)
        bias = None if bias_at is None else args[bias_at]
        query, key, value = args[:3]
        return _attend(query, key, value, bias, dropout, causal, scale), *[None] * (results - 1)

    return forward


def _attention_backward(bias_at: int | None, dropout_at: int, causal_at: int) -> Callable[..., Any]:
    """Return a stand-in for attention's backward kernel, which runs the forward pass again.

    The positions count the arguments after the gradient.
    """

    def backward(gradient: Tensor, *args: Any, scale: Any = None) -> tuple[Any, ...]:
        bias = None if bias_at is None else args[bias_at]
        query, key, value, bias = (
            None if t is None else t.detach().requires_grad_() for t in (*args[:3], bias)
        )
        assert query is not None and key is not None and value is not None
        with torch.enable_grad():
            out = _attend(
                query, key, value, bias, args[dropout_at], _is_set(args, causal_at), scale
            )
        given = [tensor for tensor in (query, key, value, bias) if tensor is not None]
        return (*torch.autograd.grad(out, given, gradient), None)[:4]

    return backward


def _rms_norm(input: Tensor, shape: list[int], weight: Any, eps: Any) -> tuple[Tensor, Tensor]:
    wide = input.to(torch.promote_types(input.dtype, torch.float32))
    squares = wide.square().mean([*range(-len(shape), 0)], keepdim=True)
    scale = (squares + (torch.finfo(wide.dtype).eps if eps is None else eps)).rsqrt()
    normed = wide * scale
    return (normed if weight is None else normed * weight).to(input.dtype), scale


def _rms_norm_backward(
    gradient: Tensor, input: Tensor, shape: list[int], scale: Tensor, weight: Any, _mask: Any
) -> tuple[Tensor, Tensor | None]:
    normed = input * scale
    weighted = gradient if weight is None else gradient * weight
    along = (weighted * normed).mean([*range(-len(shape), 0)], keepdim=True)
    of_input = ((weighted - normed * along) * scale).to(input.dtype)
    if weight is None:
        return of_input, None
    return of_input, (gradient * normed).reshape(-1, *shape).sum(0).to(weight.dtype)


def _lstm_cell(*args: Any) -> tuple[Tensor, ...]:
    gates = args[0] + args[1] + sum(bias for bias in args[3:] if bias is not None)
    cell = args[2]
    enter, forget, new, leave = gates.chunk(4, 1)
    opened = enter.sigmoid(), forget.sigmoid(), new.tanh(), leave.sigmoid()
    cell = opened[1] * cell + opened[0] * opened[2]
    return opened[3] * cell.tanh(), cell, torch.cat(opened, 1)


def _lstm_cell_backward(
    of_hidden: Any, of_cell: Any, before: Tensor, cell: Tensor, opened: Tensor, has_bias: bool
) -> tuple[Tensor | None, ...]:
    enter, forget, new, leave = opened.chunk(4, 1)
    of_hidden, of_cell = (0 if each is None else each for each in (of_hidden, of_cell))
    of_cell = of_cell + of_hidden * leave * (1 - cell.tanh().square())
    gates = [
        of_cell * new * enter * (1 - enter),
        of_cell * before * forget * (1 - forget),
        of_cell * enter * (1 - new.square()),
        of_hidden * cell.tanh() * leave * (1 - leave),
    ]
    of_gates = torch.cat(gates, 1)
    return of_gates, of_cell * forget, of_gates.sum(0) if has_bias else None


def _gru_cell(*args: Any) -> tuple[Tensor, Tensor]:
    hidden = args[2]
    biases = [0 if bias is None else bias for bias in (*args[3:], None, None)]
    inputs = (args[0] + biases[0]).chunk(3, 1)
    hiddens = (args[1] + biases[1]).chunk(3, 1)
    reset = (inputs[0] + hiddens[0]).sigmoid()
    keep = (inputs[1] + hiddens[1]).sigmoid()
    new = (inputs[2] + reset * hiddens[2]).tanh()
    return new + keep * (hidden - new), torch.cat([reset, keep, new, hidden, hiddens[2]], 1)


def _gru_cell_backward(gradient: Tensor, saved: Tensor, has_bias: bool) -> tuple[Any, ...]:
    reset, keep, new, hidden, inner = saved.chunk(5, 1)
    of_new = gradient * (1 - keep) * (1 - new.square())
    shared = [of_new * inner * reset * (1 - reset), gradient * (hidden - new) * keep * (1 - keep)]
    gates = torch.cat([*shared, of_new], 1), torch.cat([*shared, of_new * reset], 1)
    return *gates, gradient * keep, *(each.sum(0) if has_bias else None for each in gates)


_ATTENTION = "_scaled_dot_product_{}_attention"
# The stand-ins for a GPU's kernels, by the kernel's name.
STAND_INS: dict[str, Callable[..., Any]] = {
    "cudnn_batch_norm": _batch_norm,
    "cudnn_batch_norm_backward": _batch_norm_backward,
    _ATTENTION.format("flash"): _attention(9, None, 3),
    _ATTENTION.format("flash") + "_backward": _attention_backward(None, 9, 10),
    _ATTENTION.format("efficient"): _attention(4, 3, 5),
    _ATTENTION.format("efficient") + "_backward": _attention_backward(3, 8, 10),
    _ATTENTION.format("cudnn"): _attention(9, 3, 5),
    _ATTENTION.format("cudnn") + "_backward": _attention_backward(7, 12, 13),
    "_fused_rms_norm": _rms_norm,
    "_fused_rms_norm_backward": _rms_norm_backward,
    "_thnn_fused_lstm_cell": _lstm_cell,
    "_thnn_fused_lstm_cell_backward_impl": _lstm_cell_backward,
    "_thnn_fused_gru_cell": _gru_cell,
    "_thnn_fused_gru_cell_backward": _gru_cell_backward,
    **rare_kernels.OF_A_GPU,
}


def _cpu_attention(
    query: Tensor, key: Tensor, value: Tensor, dropout: Any = 0.0, causal: Any = False, **named: Any
) -> tuple[Any, ...]:
    mask = named.get("attn_mask")
    scale = named.get("scale")
    return _attend(query, key, value, mask, dropout, causal, scale), None


def _cpu_attention_backward(gradient: Tensor, *args: Any, **named: Any) -> Any:
    def attend(*given: Tensor) -> tuple[Tensor]:
        return _cpu_attention(*given, *args[5:], **named)[:1]

    return rare_kernels.gradients(attend, args[:3], [gradient])


# The stand-ins for a CPU's kernels.
OF_A_CPU: dict[str, Callable[..., Any]] = {
    _ATTENTION.format("flash") + "_for_cpu": _cpu_attention,
    _ATTENTION.format("flash") + "_for_cpu_backward": _cpu_attention_backward,
    **rare_kernels.OF_A_CPU,
}


def tolerant_view(view: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wrap a `view` operator so that it copies a tensor which it cannot reshape in place.

    Another device may lay a result out differently from the prover's.
    """

    def call(tensor: Tensor, size: list[int]) -> Tensor:
        try:
            return view(tensor, size)
        except RuntimeError:
            return view(tensor.contiguous(), size)

    return call


def _device_of(args: Any) -> str:
    """Return the kind of device that the first tensor among the arguments is on."""
    return next(arg for arg in args if isinstance(arg, Tensor)).device.type


def _on_any_device(name: str, variant: str) -> Callable[..., Any]:
    """Return a function that runs a GPU's kernel where it can, and its stand-in elsewhere.

    An older GPU or another maker's lacks some kernels. The backward kernel then fails too, since a
    stand-in has saved nothing for it, and so its stand-in runs as well.
    """

    def call(*args: Any, **kwargs: Any) -> Any:
        if _device_of(args) == "cuda":
            try:
                return getattr(getattr(_aten, name), variant)(*args, **kwargs)
            except (RuntimeError, AttributeError) as error:
                if devices.is_out_of_memory(error):
                    raise
        return STAND_INS[name](*args, **kwargs)

    return call


def _widened(name: str, run: Callable[..., Any], args: Sequence[Any]) -> Any:
    """Run a softmax or its gradient that changes type, with a separate cast. Return None for any
    other call.

    Only a GPU can take half precision and give float32 in one kernel.
    """
    if name in _SOFTMAXES and args[2]:
        return run(args[0].float(), args[1], False)
    if name in _SOFTMAX_GRADIENTS and args[3] != args[0].dtype:
        return run(*args[:3], args[0].dtype).to(args[3])
    return None


def anywhere(op: Any, function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function`, which runs `op`, with a fallback for devices that lack some or all uses of
    that operator."""
    base, variant = op.__name__.split(".")

    def of_a_cpu(*args: Any, **kwargs: Any) -> Any:
        return (function if _device_of(args) == "cpu" else OF_A_CPU[base])(*args, **kwargs)

    def softmax(*args: Any) -> Any:
        found = None if _device_of(args) == "cuda" else _widened(str(op), function, args)
        return function(*args) if found is None else found

    def product(*args: Any, **kwargs: Any) -> Any:
        if _device_of(args) == "cuda":
            return function(*args, **kwargs)
        *factors, dtype = args
        return op.overloadpacket.default(*(each.to(dtype) for each in factors), **kwargs)

    if base in OF_A_CPU:
        return of_a_cpu
    if str(op) in (*_SOFTMAXES, *_SOFTMAX_GRADIENTS):
        return softmax
    return product if base in _PRODUCTS and variant == "dtype" else function


# What a trace calls for each of a GPU's kernels, by the node's `op`.
FUNCTIONS = {f"aten.{name}.default": _on_any_device(name, "default") for name in STAND_INS}
FUNCTIONS["aten._cudnn_ctc_loss.Tensor"] = _on_any_device("_cudnn_ctc_loss", "Tensor")
