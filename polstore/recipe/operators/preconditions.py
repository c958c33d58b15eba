"""What some kernels take on trust, from torch's Python layer or from their own forward pass.

Given anything else, they would read or write outside their tensors. Each check gets the kernel's
arguments by name.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from polstore import torch_private
from polstore.proof.documents import is_dense


def _within(indices: Tensor, end: int, start: int = 0) -> bool:
    if not indices.numel() or indices.untyped_storage().device.type == "meta":
        return True  # There are no values, as when only FLOPs are counted.
    return bool(start <= indices.min() and indices.max() < end)


def _each_has(count: int, *tensors: Tensor | None) -> bool:
    return all(
        t is None or (t.numel() == count and (count < 2 or 0 not in t.stride())) for t in tensors
    )


def _pooled(axes: int) -> Callable[[Any], bool]:
    return lambda a: (
        a.indices.shape == a.grad_output.shape
        and is_dense(a.indices.shape, a.indices.stride())
        and a.self.numel() > 0
        and a.indices.shape[:-axes] == a.self.shape[:-axes]
        and _within(a.indices, math.prod(a.self.shape[-axes:]))
    )


def _averaged(axes: int) -> Callable[[Any], bool]:
    return lambda a: (
        a.grad_output.shape[:-axes] == a.self.shape[:-axes] and all(a.self.shape[-axes:])
    )


def _batch_norm(a: Any) -> bool:
    statistics = getattr(a, "running_mean", None), getattr(a, "running_var", None)
    present = [t is not None for t in statistics]
    return _each_has(a.input.shape[1], a.weight, a.bias, *statistics) and (
        all(present) or (a.training and not any(present))
    )


def _batch_norm_backward(a: Any) -> bool:
    used = (a.save_mean, a.save_invstd) if a.train else (a.running_mean, a.running_var)
    return (
        a.grad_out.shape == a.input.shape
        and all(t is not None for t in used)
        and _each_has(a.input.shape[1], a.weight, *used)
    )


def _layer_norm_backward(a: Any) -> bool:
    rows = math.prod(a.input.shape[: a.input.dim() - len(a.normalized_shape)])
    packed = a.mean.is_contiguous() and a.rstd.is_contiguous()
    return a.grad_out.shape == a.input.shape and packed and _each_has(rows, a.mean, a.rstd)


def _group_norm(a: Any) -> bool:
    fits = a.input.shape[:2] == (a.N, a.C) and a.input.numel() == a.N * a.C * a.HxW
    return fits and a.group > 0 and not a.C % a.group and _each_has(a.C, a.weight)


def _group_norm_backward(a: Any) -> bool:
    alike = a.grad_out.shape == a.input.shape and 0 not in a.grad_out.stride()[1:2]
    return _group_norm(a) and alike and _each_has(a.N * a.group, a.mean, a.rstd)


def _attention(a: Any) -> bool:
    (batch, heads, length, width) = a.query.shape
    keys = a.key.shape
    mask = a.attn_mask
    return (
        keys == a.value.shape == (batch, keys[1], keys[2], width)
        and all(t.numel() and (t.stride(-1) == 1 or width == 1) for t in (a.query, a.key, a.value))
        and not heads % keys[1]
        and (mask is None or mask.expand(batch, heads, length, keys[2]) is not None)
    )


def _attention_backward(a: Any) -> bool:
    whole = a.grad_out.shape == a.out.shape == a.query.shape
    packed = a.out.stride(-1) == 1 or a.out.shape[-1] == 1
    return _attention(a) and whole and packed and a.logsumexp.shape == a.query.shape[:3]


def _lstm_fits(a: Any, weights: Sequence[Tensor], states: Sequence[Tensor | None]) -> bool:
    (_, batch, width) = a.input.shape
    hidden = a.hidden_size
    shapes = [(4 * hidden, width), (4 * hidden, hidden), (4 * hidden,), (4 * hidden,)]
    used = 4 if a.has_biases else 2
    return (
        a.mode == 2
        and not a.batch_sizes
        and [w.shape for w in weights[:used]] == shapes[:used]
        and all(t.is_contiguous() and t.dtype == a.input.dtype for t in (a.input, *weights))
        and _each_has(batch * hidden, *states)
        and all(t is None or t.dtype in (a.input.dtype, torch.float32) for t in states)
    )


def _lstm(a: Any) -> bool:
    return _lstm_fits(a, [a.weight0, a.weight1, a.weight2, a.weight3], [a.hx_, a.cx_])


def _lstm_backward(a: Any) -> bool:
    """The workspace's size is oneDNN's secret, so the forward pass is asked for it."""
    weights = [a.weight1, a.weight2, a.weight3, a.weight4]
    states = [a.hx_, a.cx_tmp]
    if not _lstm_fits(a, weights, [*states, a.hy_, a.cy_, a.grad_hy, a.grad_cy]):
        return False
    if any(t is not None and t.dtype != a.input.dtype for t in (a.output, a.grad_output)):
        return False
    settings = a.mode, a.hidden_size, a.num_layers, a.has_biases, a.bidirectional, a.batch_first
    output, *_, workspace = torch.ops.aten.mkldnn_rnn_layer(
        a.input, *weights, *states, a.reverse, [], *settings, a.train
    )
    return _each_has(output.numel(), a.output, a.grad_output) and _each_has(
        workspace.numel(), a.workspace
    )


def _ctc(a: Any) -> bool:
    return _within(a.targets, a.log_probs.shape[-1], -100 if a.targets.dim() == 2 else 0) and (
        a.targets.dim() != 2
        or all(_within(row[:n], 2**62) for row, n in zip(a.targets, a.target_lengths, strict=True))
    )


def _ctc_backward(a: Any) -> Any:
    lengths = a.input_lengths, a.target_lengths
    if not _ctc(a):
        return False
    loss, alpha = torch_private.ctc_loss(a.log_probs, a.targets, *lengths, a.blank)
    return (
        a.log_alpha.shape == alpha.shape
        and a.grad.shape == a.neg_log_likelihood.shape == loss.shape
    )


def _embedding_backward(a: Any) -> bool:
    return _within(a.indices, a.num_weights)


def _is_of_indices(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_floating_point()


def _bags(a: Any) -> bool:
    return a.mode in (0, 1, 2) and a.offsets.numel() > a.include_last_offset


def _bags_backward(a: Any) -> Any:
    bags = len(a.grad)
    count = a.indices.numel()
    rows = a.num_weights if hasattr(a, "num_weights") else len(a.weight)
    is_maximum = a.mode == 2
    return (
        a.mode in (0, 1, 2)
        and all(t.is_contiguous() for t in vars(a).values() if _is_of_indices(t))
        and _within(a.indices, rows)
        and _within(a.offsets, count + 1)
        and bags <= len(a.offsets) <= bags + 1
        and a.offset2bag.numel() in (0, count)
        # Without that, the kernel makes it from the offsets.
        and a.offsets.diff().ge(0).all()
        and not a.offsets[0]
        and a.offsets[bags:].eq(count).all()
        and _within(a.offset2bag, bags)
        and (not is_maximum or a.maximum_indices.shape == a.grad.shape)
        and (a.mode == 0 or len(a.bag_size) >= bags)
        and _each_has(count, getattr(a, "per_sample_weights", None))
    )


def _weight_norm(a: Any) -> bool:
    return bool(a.g.numel() == (1 if a.dim == -1 else a.v.shape[a.dim]))


def _weight_norm_interface(a: Any) -> bool:
    return (
        a.dim in (0, a.v.dim() - 1)
        and a.g.is_contiguous()
        and a.v.is_contiguous()
        and _weight_norm(a)
    )


def _weight_norm_backward(a: Any) -> bool:
    alike = a.grad_w.shape == a.saved_v.shape and a.grad_w.is_contiguous()
    return alike and _each_has(a.saved_v.shape[a.dim], a.saved_g, a.saved_norms)


def _sampling(a: Any) -> bool:
    return {a.interpolation_mode, a.padding_mode} <= {0, 1, 2}


def _sampling_backward(a: Any) -> bool:
    return _sampling(a) and a.grad_output.shape == (*a.input.shape[:2], *a.grid.shape[1:-1])


def _cdist_backward(a: Any) -> Any:
    batch = torch.broadcast_shapes(a.x1.shape[:-2], a.x2.shape[:-2])
    shape = (*batch, a.x1.shape[-2], a.x2.shape[-2])
    return a.x1.shape[-1] == a.x2.shape[-1] and a.grad_output.shape == a.cdist.shape == shape


def _pdist_backward(a: Any) -> bool:
    rows, _ = a.self.shape
    return bool(a.grad.shape == a.pdist.shape == (rows * (rows - 1) // 2,))


def _unfold_backward(a: Any) -> bool:
    whole = torch.empty(a.input_sizes, device="meta")
    return bool(whole.unfold(a.dim, a.size, a.step).shape == a.grad_in.shape)


def _margins_backward(a: Any) -> bool:
    rows = len(a.self) if a.self.dim() == 2 and a.reduction == 0 else 1
    return _each_has(rows, a.grad_output.contiguous())


def _fourier(a: Any) -> bool:
    axes = a.dim
    fits = bool(axes) and len(set(axes)) == len(axes) and set(axes) <= set(range(a.self.dim()))
    last = getattr(a, "last_dim_size", None)
    return fits and (last is None or 0 < last // 2 + 1 <= a.self.shape[axes[-1]])


def _observed(a: Any) -> bool:
    kept = a.running_min, a.running_max, a.scale, a.zero_point
    count = a.self.shape[a.ch_axis] if a.per_row_fake_quant else 1
    # While they are empty, the kernel resizes all four itself.
    is_new = a.per_row_fake_quant and not (a.running_min.numel() or a.running_max.numel())
    return (is_new or _each_has(count, *kept)) and all(tensor.is_contiguous() for tensor in kept)


def _updated(a: Any) -> bool:
    """A fused update walks through each parameter's tensors as if they lay alike in memory."""
    names = ("grads", "exp_avgs", "exp_avg_sqs", "max_exp_avg_sqs", "momentum_buffer_list")
    lists = [a.self, *filter(None, (getattr(a, name, None) for name in names))]
    steps = getattr(a, "state_steps", None)
    if len({*map(len, lists)}) > 1 or (steps is not None and len(steps) != len(a.self)):
        return False
    scalars = *(steps or ()), *(getattr(a, name, None) for name in ("grad_scale", "found_inf"))
    return _each_has(1, *scalars) and all(
        len({(each.dtype, each.shape, each.stride()) for each in own}) == 1
        and is_dense((*own[0].shape,), own[0].stride())
        for own in zip(*lists, strict=True)
    )


def _sparse(a: Any) -> bool:
    torch_private.check_sparse(a.indices, a.values, a.size, a.is_coalesced)
    return True


PRECONDITIONS: dict[str, Callable[[Any], bool]] = {
    "adaptive_max_pool2d_backward": _pooled(2),
    "adaptive_max_pool3d_backward": _pooled(3),
    "max_pool2d_with_indices_backward": _pooled(2),
    "max_pool3d_with_indices_backward": _pooled(3),
    "_adaptive_avg_pool2d_backward": _averaged(2),
    "_adaptive_avg_pool3d_backward": _averaged(3),
    "gelu_backward": lambda a: a.grad_output.shape == a.self.shape,
    "_softmax_backward_data": lambda a: a.grad_output.shape == a.output.shape,
    "_log_softmax_backward_data": lambda a: a.grad_output.shape == a.output.shape,
    "_embedding_bag": _bags,
    "_embedding_bag_forward_only": _bags,
    "linalg_lu_solve": lambda a: _within(a.pivots, a.LU.shape[-1] + 1, 1),
    "fractional_max_pool2d": lambda a: _within(a.random_samples, 1),
    "fractional_max_pool2d_backward": _pooled(2),
    "_fused_moving_avg_obs_fq_helper": _observed,
    **{f"_fused_{name}{end}": _updated for name in ("adam", "adamw", "sgd") for end in ("", "_")},
    "native_batch_norm": _batch_norm,
    "_native_batch_norm_legit": _batch_norm,
    "native_batch_norm_backward": _batch_norm_backward,
    "native_layer_norm_backward": _layer_norm_backward,
    "native_group_norm": _group_norm,
    "native_group_norm_backward": _group_norm_backward,
    "_scaled_dot_product_flash_attention_for_cpu": _attention,
    "_scaled_dot_product_flash_attention_for_cpu_backward": _attention_backward,
    "mkldnn_rnn_layer": _lstm,
    "mkldnn_rnn_layer_backward": _lstm_backward,
    "_ctc_loss": _ctc,
    "_ctc_loss_backward": _ctc_backward,
    "embedding_dense_backward": _embedding_backward,
    "_embedding_bag_backward": _bags_backward,
    "_embedding_bag_per_sample_weights_backward": _bags_backward,
    "_weight_norm": _weight_norm,
    "_weight_norm_interface": _weight_norm_interface,
    "_weight_norm_interface_backward": _weight_norm_backward,
    "grid_sampler": _sampling,
    "grid_sampler_2d": _sampling,
    "grid_sampler_3d": _sampling,
    "grid_sampler_2d_backward": _sampling_backward,
    "grid_sampler_3d_backward": _sampling_backward,
    "_cdist_backward": _cdist_backward,
    "_pdist_backward": _pdist_backward,
    "unfold_backward": _unfold_backward,
    "multi_margin_loss_backward": _margins_backward,
    "multilabel_margin_loss_backward": _margins_backward,
    "_fft_c2c": _fourier,
    "_fft_c2r": _fourier,
    "_fft_r2c": _fourier,
    "_index_put_impl_": lambda a: not a.unsafe,
    "_index_put_impl": lambda a: not a.unsafe,
    "_sparse_coo_tensor_with_dims_and_tensors": _sparse,
}
