"""What an operator does beside computing: whose memory it returns, and which it changes."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch

from polstore import torch_private
from polstore.recipe.operators.accepted import overload

# They share memory with their first argument, though no schema says so.
_UNDECLARED_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
# In training, these only collect their running statistics, though no schema says that they write.
_NORMS = ("native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm")
_STATISTICS = (3, 4)
_TRAINING = 5
# Where each says whether it is in training. One always is.
_NORM_CALLS = {
    "aten.native_batch_norm.default": _TRAINING,
    "aten.native_batch_norm_backward.default": 7,
    "aten.cudnn_batch_norm.default": _TRAINING,
    "aten.cudnn_batch_norm_backward.default": None,
    "aten.miopen_batch_norm.default": _TRAINING,
    "aten.miopen_batch_norm_backward.default": None,
}
# Each value of their result is one value of an argument, or a function of a few.
_MOVES = """
as_strided_scatter cat clone constant_pad_nd copy diag_embed diagonal_backward diagonal_scatter
eq fill flip ge gt huber_loss_backward le lift_fresh_copy lt masked_fill mse_loss_backward ne repeat
roll select_backward select_scatter slice_backward slice_scatter smooth_l1_loss_backward stack
_to_copy tril triu where
"""
_UPDATES = ("_fused_adam", "_fused_adamw", "_fused_sgd")
# The same, for their first argument alone. The others say which values.
_PICKS = "embedding gather index index_select masked_select take"


class Effects(NamedTuple):
    """`writes` are the positions and names of the arguments that it changes in place."""

    is_view: bool = False
    writes: tuple[tuple[int, str], ...] = ()
    is_norm: bool = False
    is_elementwise: bool = False
    picks: bool = False

    def written(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], true: Any = True
    ) -> list[Any]:
        """Those arguments of one call that it changes. `true` is how the call spells True."""
        if self.is_norm:
            training = len(args) > _TRAINING and args[_TRAINING] is true
            return [args[at] for at in _STATISTICS] if training else []
        return [args[at] if at < len(args) else kwargs.get(name) for at, name in self.writes]


def base_name(op: Any) -> str:
    name: str = op.__name__.partition(".")[0]
    return name if name.endswith("__") else name.removesuffix("_")


def _is_pointwise(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None)
    variants = (getattr(packet, variant) for variant in packet.overloads()) if packet else ()
    return any(torch.Tag.pointwise in variant.tags for variant in variants)


@cache
def of(op: Any) -> Effects:
    name = base_name(op)
    arguments = op._schema.arguments
    writes = tuple(
        (position, argument.name)
        for position, argument in enumerate(arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    )
    is_view = name in _UNDECLARED_VIEWS or bool(op.is_view and not writes)
    single = name.removeprefix("_foreach_")
    is_reduction = single in ("max", "min") and "other" not in (each.name for each in arguments)
    is_elementwise = name in _UPDATES or (
        is_view or single in _MOVES.split() or (_is_pointwise(single) and not is_reduction)
    )
    return Effects(is_view, writes, name in _NORMS, is_elementwise, name in _PICKS.split())


def is_composite(op: Any) -> bool:
    """Whether it only calls other operators. It may then return an argument unannounced."""
    has_kernel = torch_private.has_kernel_for
    return bool(
        has_kernel(op.name(), "CompositeImplicitAutograd") and not has_kernel(op.name(), "CPU")
    )


@cache
def accepted(name: str) -> Any:
    """The ATen operator that a trace may call by that name, or None."""
    op = overload(name)
    return None if op is None or is_composite(op) or torch.Tag.inplace_view in op.tags else op


def collected(name: str, args: Sequence[Any]) -> tuple[int, ...]:
    """The positions of running statistics that a call is given, and that its results ignore."""
    at = _NORM_CALLS.get(name, len(args))
    return _STATISTICS if at is None or (at < len(args) and args[at] is True) else ()
