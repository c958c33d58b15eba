"""Checks of what some kernels take on trust from torch's Python layer or their forward pass.

Given anything else, these kernels would read or write outside their tensors. Each check gets the
kernel's arguments as attributes of `args`, under the names in its schema. It returns whether they
are safe, or raises an error.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from polstore import torch_private
from polstore.proof.documents import is_dense


def _within(indices: Tensor, end: int, start: int = 0) -> bool:
    """Whether all values are at least `start` and below `end`."""
    if not indices.numel() or indices.untyped_storage().device.type == "meta":
        return True  # There are no values, as when only FLOPs are counted.
    return bool(start <= indices.min() and indices.max() < end)


def _each_has(count: int, *tensors: Tensor | None) -> bool:
    """Whether each tensor that is not None has `count` values, and is not an expanded one."""
    return all(
        t is None or (t.numel() == count and (count < 2 or 0 not in t.stride())) for t in tensors
    )


def _max_pool_backward(axes: int) -> Callable[[Any], bool]:
    """Return the check for the gradient of a max pool over that many axes."""
    return lambda args: (
        args.indices.shape == args.grad_output.shape
        and is_dense(args.indices.shape, args.indices.stride())
        and args.self.numel() > 0
        and args.indices.shape[:-axes] == args.self.shape[:-axes]
        and _within(args.indices, math.prod(args.self.shape[-axes:]))
    )


def _average_pool_backward(axes: int) -> Callable[[Any], bool]:
    """Return the check for the gradient of an adaptive average pool over that many axes."""
    return lambda args: (
        args.grad_output.shape[:-axes] == args.self.shape[:-axes] and all(args.self.shape[-axes:])
    )


def _batch_norm(args: Any) -> bool:
    statistics = getattr(args, "running_mean", None), getattr(args, "running_var", None)
    present = [t is not None for t in statistics]
    return _each_has(args.input.shape[1], args.weight, args.bias, *statistics) and (
        all(present) or (args.training and not any(present))
    )


def _batch_norm_backward(args: Any) -> bool:
    used = (
        (args.save_mean, args.save_invstd) if args.train else (args.running_mean, args.running_var)
    )
    return (
        args.grad_out.shape == args.input.shape
        and all(t is not None for t in used)
        and _each_has(args.input.shape[1], args.weight, *used)
    )


def _layer_norm_backward(args: Any) -> bool:
    rows = math.prod(args.input.shape[: args.input.dim() - len(args.normalized_shape)])
    packed = args.mean.is_contiguous() and args.rstd.is_contiguous()
    return (
        args.grad_out.shape == args.input.shape and packed and _each_has(rows, args.mean, args.rstd)
    )


def _group_norm(args: Any) -> bool:
    fits = (
        args.input.shape[:2] == (args.N, args.C)
        and args.input.numel() == args.N * args.C * args.HxW
    )
    return fits and args.group > 0 and not args.C % args.group and _each_has(args.C, args.weight)


def _group_norm_backward(args: Any) -> bool:
    alike = args.grad_out.shape == args.input.shape and 0 not in args.grad_out.stride()[1:2]
    return _group_norm(args) and alike and _each_has(args.N * args.group, args.mean, args.rstd)


def _attention(args: Any) -> bool:
    batch, heads, length, width = args.query.shape
    keys = args.key.shape
    mask = args.attn_mask
    return (
        keys == args.value.shape == (batch, keys[1], keys[2], width)
        and all(
            t.numel() and (t.stride(-1) == 1 or width == 1)
            for t in (args.query, args.key, args.value)
        )
        and not heads % keys[1]
        and (mask is None or mask.expand(batch, heads, length, keys[2]) is not None)
    )


def _attention_backward(args: Any) -> bool:
    whole = args.grad_out.shape == args.out.shape == args.query.shape
    packed = args.out.stride(-1) == 1 or args.out.shape[-1] == 1
    return _attention(args) and whole and packed and args.logsumexp.shape == args.query.shape[:3]


def _lstm_fits(args: Any, weights: Sequence[Tensor], states: Sequence[Tensor | None]) -> bool:
    """Whether the weights and states have the sizes and types that oneDNN's LSTM assumes."""
    _, batch, width = args.input.shape
    hidden = args.hidden_size
    shapes = [(4 * hidden, width), (4 * hidden, hidden), (4 * hidden,), (4 * hidden,)]
    used = 4 if args.has_biases else 2
    return (
        args.mode == 2
        and not args.batch_sizes
        and [w.shape for w in weights[:used]] == shapes[:used]
        and all(t.is_contiguous() and t.dtype == args.input.dtype for t in (args.input, *weights))
        and _each_has(batch * hidden, *states)
        and all(t is None or t.dtype in (args.input.dtype, torch.float32) for t in states)
    )


def _lstm(args: Any) -> bool:
    return _lstm_fits(
        args, [args.weight0, args.weight1, args.weight2, args.weight3], [args.hx_, args.cx_]
    )


def _lstm_backward(args: Any) -> bool:
    """Check an LSTM's gradient. Only oneDNN knows the size of the workspace, so the forward pass is
    run to learn it."""
    weights = [args.weight1, args.weight2, args.weight3, args.weight4]
    states = [args.hx_, args.cx_tmp]
    if not _lstm_fits(args, weights, [*states, args.hy_, args.cy_, args.grad_hy, args.grad_cy]):
        return False
    if any(t is not None and t.dtype != args.input.dtype for t in (args.output, args.grad_output)):
        return False
    settings = (
        args.mode,
        args.hidden_size,
        args.num_layers,
        args.has_biases,
        args.bidirectional,
        args.batch_first,
    )
    output, *_, workspace = torch.ops.aten.mkldnn_rnn_layer(
        args.input, *weights, *states, args.reverse, [], *settings, args.train
    )
    return _each_has(output.numel(), args.output, args.grad_output) and _each_has(
        workspace.numel(), args.workspace
    )


def _ctc(args: Any) -> bool:
    classes = args.log_probs.shape[-1]
    if args.targets.dim() != 2:
        return _within(args.targets, classes)
    # A row may be padded with negative numbers, but only after its length.
    return _within(args.targets, classes, -100) and all(
        _within(row[:length], 2**62)
        for row, length in zip(args.targets, args.target_lengths, strict=True)
    )


def _ctc_backward(args: Any) -> Any:
    lengths = args.input_lengths, args.target_lengths
    if not _ctc(args):
        return False
    loss, alpha = torch_private.ctc_loss(args.log_probs, args.targets, *lengths, args.blank)
    return (
        args.log_alpha.shape == alpha.shape
        and args.grad.shape == args.neg_log_likelihood.shape == loss.shape
    )


def _embedding_backward(args: Any) -> bool:
    return _within(args.indices, args.num_weights)


def _holds_indices(value: Any) -> bool:
    return isinstance(value, Tensor) and not value.is_floating_point()


def _bags(args: Any) -> bool:
    return args.mode in (0, 1, 2) and args.offsets.numel() > args.include_last_offset


def _bags_backward(args: Any) -> Any:
    bags = len(args.grad)
    count = args.indices.numel()
    rows = args.num_weights if hasattr(args, "num_weights") else len(args.weight)
    is_maximum = args.mode == 2
    return (
        args.mode in (0, 1, 2)
        and all(t.is_contiguous() for t in vars(args).values() if _holds_indices(t))
        and _within(args.indices, rows)
        and _within(args.offsets, count + 1)
        and bags <= len(args.offsets) <= bags + 1
        and args.offset2bag.numel() in (0, count)
        # If `offset2bag` is empty, the kernel makes it from the offsets.
        and args.offsets.diff().ge(0).all()
        and not args.offsets[0]
        and args.offsets[bags:].eq(count).all()
        and _within(args.offset2bag, bags)
        and (not is_maximum or args.maximum_indices.shape == args.grad.shape)
        and (args.mode == 0 or len(args.bag_size) >= bags)
        and _each_has(count, getattr(args, "per_sample_weights", None))
    )


def _weight_norm(args: Any) -> bool:
    return bool(args.g.numel() == (1 if args.dim == -1 else args.v.shape[args.dim]))


def _weight_norm_interface(args: Any) -> bool:
    return (
        args.dim in (0, args.v.dim() - 1)
        and args.g.is_contiguous()
        and args.v.is_contiguous()
        and _weight_norm(args)
    )


def _weight_norm_backward(args: Any) -> bool:
    alike = args.grad_w.shape == args.saved_v.shape and args.grad_w.is_contiguous()
    return alike and _each_has(args.saved_v.shape[args.dim], args.saved_g, args.saved_norms)


def _sampling(args: Any) -> bool:
    return {args.interpolation_mode, args.padding_mode} <= {0, 1, 2}


def _sampling_backward(args: Any) -> bool:
    return _sampling(args) and args.grad_output.shape == (
        *args.input.shape[:2],
        *args.grid.shape[1:-1],
    )


def _cdist_backward(args: Any) -> Any:
    batch = torch.broadcast_shapes(args.x1.shape[:-2], args.x2.shape[:-2])
    shape = (*batch, args.x1.shape[-2], args.x2.shape[-2])
    return (
        args.x1.shape[-1] == args.x2.shape[-1]
        and args.grad_output.shape == args.cdist.shape == shape
    )


def _pdist_backward(args: Any) -> bool:
    rows, _ = args.self.shape
    return bool(args.grad.shape == args.pdist.shape == (rows * (rows - 1) // 2,))


def _unfold_backward(args: Any) -> bool:
    whole = torch.empty(args.input_sizes, device="meta")
    return bool(whole.unfold(args.dim, args.size, args.step).shape == args.grad_in.shape)


def _margins_backward(args: Any) -> bool:
    rows = len(args.self) if args.self.dim() == 2 and args.reduction == 0 else 1
    return _each_has(rows, args.grad_output.contiguous())


def _fourier(args: Any) -> bool:
    axes = args.dim
    fits = bool(axes) and len(set(axes)) == len(axes) and set(axes) <= set(range(args.self.dim()))
    last = getattr(args, "last_dim_size", None)
    return fits and (last is None or 0 < last // 2 + 1 <= args.self.shape[axes[-1]])


def _fake_quantize(args: Any) -> bool:
    kept = args.running_min, args.running_max, args.scale, args.zero_point
    count = args.self.shape[args.ch_axis] if args.per_row_fake_quant else 1
    # While they are empty, the kernel resizes all four itself.
    is_new = args.per_row_fake_quant and not (args.running_min.numel() or args.running_max.numel())
    return (is_new or _each_has(count, *kept)) and all(tensor.is_contiguous() for tensor in kept)


def _fused_update(args: Any) -> bool:
    """Check a fused optimizer's kernel, which walks through each parameter's tensors as if they lay
    alike in memory."""
    names = ("grads", "exp_avgs", "exp_avg_sqs", "max_exp_avg_sqs", "momentum_buffer_list")
    lists = [args.self, *(getattr(args, name) for name in names if getattr(args, name, None))]
    steps = getattr(args, "state_steps", None)
    if len({*map(len, lists)}) > 1 or (steps is not None and len(steps) != len(args.self)):
        return False
    scalars = *(steps or ()), *(getattr(args, name, None) for name in ("grad_scale", "found_inf"))
    return _each_has(1, *scalars) and all(
        len({(each.dtype, each.shape, each.stride()) for each in own}) == 1
        and is_dense((*own[0].shape,), own[0].stride())
        for own in zip(*lists, strict=True)
    )


def _sparse(args: Any) -> bool:
    """Run torch's own check of a sparse tensor's parts, which raises if they do not fit."""
    torch_private.check_sparse(args.indices, args.values, args.size, args.is_coalesced)
    return True


PRECONDITIONS: dict[str, Callable[[Any], bool]] = {
    "adaptive_max_pool2d_backward": _max_pool_backward(2),
    "adaptive_max_pool3d_backward": _max_pool_backward(3),
    "max_pool2d_with_indices_backward": _max_pool_backward(2),
    "max_pool3d_with_indices_backward": _max_pool_backward(3),
    "_adaptive_avg_pool2d_backward": _average_pool_backward(2),
    "_adaptive_avg_pool3d_backward": _average_pool_backward(3),
    "gelu_backward": lambda args: args.grad_output.shape == args.self.shape,
    "_softmax_backward_data": lambda args: args.grad_output.shape == args.output.shape,
    "_log_softmax_backward_data": lambda args: args.grad_output.shape == args.output.shape,
    "_embedding_bag": _bags,
    "_embedding_bag_forward_only": _bags,
    "linalg_lu_solve": lambda args: _within(args.pivots, args.LU.shape[-1] + 1, 1),
    "fractional_max_pool2d": lambda args: _within(args.random_samples, 1),
    "fractional_max_pool2d_backward": _max_pool_backward(2),
    "_fused_moving_avg_obs_fq_helper": _fake_quantize,
    **{
        f"_fused_{name}{end}": _fused_update
        for name in ("adam", "adamw", "sgd")
        for end in ("", "_")
    },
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
    "_index_put_impl_": lambda args: not args.unsafe,
    "_index_put_impl": lambda args: not args.unsafe,
    "_sparse_coo_tensor_with_dims_and_tensors": _sparse,
}
