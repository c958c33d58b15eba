"""What an operator does beside computing: whose memory it returns, and which it changes."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch

from polstore import torch_private
from polstore.recipe.operators.accepted import overload

# Operators that share memory with their first argument, though no schema says so.
_UNDECLARED_VIEWS = ("_unsafe_view", "unsafe_split", "unsafe_split_with_sizes")
# In training, these only collect their running statistics, though no schema says that they write.
_NORMS = ("native_batch_norm", "cudnn_batch_norm", "miopen_batch_norm")
# The positions of the running mean and variance among a norm's arguments.
_STATISTICS = (3, 4)
# The position of its `training` flag.
_TRAINING = 5
# The position of that flag in each kernel, or None for one that runs only in training.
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
# Each value of their result is a value of the first argument. The other arguments say which.
_PICKS = "embedding gather index index_select masked_select take"


class Effects(NamedTuple):
    """What an operator does with its arguments' memory and values.

    `writes` has the position and name of each argument that it changes in place. `is_norm` marks a
    batch norm, which updates its running statistics. `is_elementwise` means that each value of the
    result comes from one or a few values of the arguments. `picks` means that the result is a
    selection from the first argument.
    """

    is_view: bool = False
    writes: tuple[tuple[int, str], ...] = ()
    is_norm: bool = False
    is_elementwise: bool = False
    picks: bool = False

    def written(
        self, args: Sequence[Any], kwargs: Mapping[str, Any], true: Any = True
    ) -> list[Any]:
        """Return the arguments that one call changes. `true` is how the call spells True."""
        if self.is_norm:
            training = len(args) > _TRAINING and args[_TRAINING] is true
            return [args[at] for at in _STATISTICS] if training else []
        return [args[at] if at < len(args) else kwargs.get(name) for at, name in self.writes]


def base_name(op: Any) -> str:
    """Return an operator's name without its overload or the underscore of an in-place form."""
    name: str = op.__name__.partition(".")[0]
    return name if name.endswith("__") else name.removesuffix("_")


def _is_pointwise(name: str) -> bool:
    packet = getattr(torch.ops.aten, name, None)
    variants = (getattr(packet, variant) for variant in packet.overloads()) if packet else ()
    return any(torch.Tag.pointwise in variant.tags for variant in variants)


@cache
def of(op: Any) -> Effects:
    """Return the Effects of an ATen operator."""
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
    """Whether an operator only calls others. It may then return an argument, or a view of one,
    though its schema does not say so."""
    has_kernel = torch_private.has_kernel_for
    return bool(
        has_kernel(op.name(), "CompositeImplicitAutograd") and not has_kernel(op.name(), "CPU")
    )


@cache
def accepted(name: str) -> Any:
    """Return the ATen operator that a trace may call by that name, or None."""
    op = overload(name)
    return None if op is None or is_composite(op) or torch.Tag.inplace_view in op.tags else op


def collected(name: str, args: Sequence[Any]) -> tuple[int, ...]:
    """Return the positions of the running statistics that a call takes and its results ignore."""
    at = _NORM_CALLS.get(name, len(args))
    return _STATISTICS if at is None or (at < len(args) and args[at] is True) else ()
