"""The operators that a graph may call. All work on tensors in memory and on nothing else."""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from polstore import torch_private
from polstore.errors import Inconclusive
from polstore.recipe.operators.guards import UNINITIALISED, guarded

_ARITHMETIC = """
abs absolute acos acosh add addcdiv addcmul angle asin asinh atan atan2 atanh bitwise_and
bitwise_left_shift bitwise_not bitwise_or bitwise_right_shift bitwise_xor ceil clamp clamp_max
clamp_min clip complex conj _conj conj_physical copysign cos cosh deg2rad digamma div divide eq erf
erfc erfinv exp exp2 expm1 float_power floor floor_divide fmax fmin fmod frac ge greater
greater_equal gt heaviside hypot i0 imag isclose isfinite isin isinf isnan isneginf isposinf le
lerp less less_equal lgamma log log10 log1p log2 logaddexp logaddexp2 logical_and logical_not
logical_or logical_xor logit lt maximum minimum mul multiply nan_to_num ne neg negative not_equal
polar positive pow rad2deg real reciprocal remainder round rsqrt rsub sgn sign signbit sin sinc
sinh sqrt square sub subtract tan tanh true_divide trunc where xlogy special_entr special_erf
special_expit special_gammaln special_i0e special_log_ndtr special_logit special_ndtr
special_xlog1py special_xlogy __and__ __iand__ __ior__ __ixor__ __lshift__ __or__ __rshift__ __xor__
"""
_REDUCTIONS = """
all amax amin aminmax any argmax argmin argsort bincount bucketize cdist corrcoef count_nonzero cov
cummax cummin cumprod cumsum diff dist histc item _local_scalar_dense kthvalue logcumsumexp
logsumexp max mean median min mode nanmean nanmedian nansum norm pdist prod quantile searchsorted
sort std std_mean sum topk trace var var_mean
"""
_ALGEBRA = """
addbmm addmm addmv addr baddbmm bilinear bmm cross det dot einsum inner inverse kron linear logdet
matmul mm mv outer tensordot vdot fft_fft fft_fft2 fft_fftn fft_fftshift fft_ifft fft_ifft2
fft_ifftn fft_ifftshift fft_irfft fft_irfft2 fft_irfftn fft_rfft fft_rfft2 fft_rfftn stft istft
linalg_cholesky linalg_cholesky_ex linalg_cross linalg_det linalg_diagonal linalg_eigh
linalg_eigvalsh linalg_householder_product linalg_inv linalg_inv_ex linalg_matmul linalg_matrix_exp
linalg_matrix_norm linalg_multi_dot linalg_norm linalg_qr linalg_slogdet linalg_solve
linalg_solve_triangular linalg_svd linalg_svdvals linalg_vecdot linalg_vector_norm
"""
_SHAPES = """
alias as_strided atleast_1d atleast_2d atleast_3d block_diag broadcast_tensors broadcast_to cat
channel_shuffle chunk clone col2im concat concatenate constant_pad_nd contiguous copy detach diag
diag_embed diagonal diagonal_copy expand expand_as fill fill_diagonal flatten flip fliplr flipud
gather hstack im2col index index_add index_copy index_fill index_put index_select lift_fresh
lift_fresh_copy masked_fill masked_scatter masked_select meshgrid matrix_H mH moveaxis movedim mT
narrow nonzero numpy_T one_hot pad permute pixel_shuffle pixel_unshuffle ravel reflection_pad1d
reflection_pad2d reflection_pad3d repeat repeat_interleave replication_pad1d replication_pad2d
replication_pad3d reshape reshape_as resolve_conj resolve_neg roll rot90 scatter scatter_add
scatter_reduce select select_scatter slice slice_scatter split split_with_sizes squeeze stack
swapaxes swapdims sym_numel sym_size sym_stride t take take_along_dim tensor_split tile to _to_copy
transpose tril triu type_as unbind unflatten unfold unsafe_chunk unsafe_split unsqueeze
_unsafe_view view view_as view_as_complex view_as_real vstack zero
"""
_FILLS = """
arange eye full full_like hamming_window hann_window linspace logspace new_full new_ones new_zeros
ones ones_like scalar_tensor tril_indices triu_indices zeros zeros_like
"""
_DRAWS = """
alpha_dropout bernoulli cauchy dropout exponential feature_alpha_dropout feature_dropout geometric
log_normal multinomial native_dropout normal poisson rand rand_like randint randint_like randn
randn_like random randperm rrelu _sample_dirichlet _standard_gamma uniform
"""
_LAYERS = """
adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d adaptive_max_pool1d adaptive_max_pool2d
adaptive_max_pool3d affine_grid_generator avg_pool1d avg_pool2d avg_pool3d batch_norm celu conv1d
conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d convolution cosine_similarity elu
embedding embedding_bag embedding_renorm gelu glu grid_sampler group_norm gru gru_cell hardshrink
hardsigmoid hardswish hardtanh instance_norm layer_norm leaky_relu log_sigmoid log_softmax
_log_softmax lstm lstm_cell max_pool1d max_pool1d_with_indices max_pool2d max_pool2d_with_indices
max_pool3d max_pool3d_with_indices mish native_group_norm native_layer_norm norm_except_dim
pairwise_distance prelu relu relu6 rms_norm rnn_relu rnn_relu_cell rnn_tanh rnn_tanh_cell
scaled_dot_product_attention selu sigmoid silu softmax _softmax softplus softshrink threshold
upsample_bicubic2d _upsample_bicubic2d_aa upsample_bilinear2d _upsample_bilinear2d_aa
upsample_linear1d upsample_nearest1d upsample_nearest2d upsample_nearest3d
_upsample_nearest_exact2d upsample_trilinear3d _weight_norm
"""
_LOSSES = """
binary_cross_entropy binary_cross_entropy_with_logits cosine_embedding_loss cross_entropy_loss
ctc_loss hinge_embedding_loss huber_loss kl_div l1_loss margin_ranking_loss mse_loss
multi_margin_loss multilabel_margin_loss nll_loss nll_loss_nd poisson_nll_loss smooth_l1_loss
soft_margin_loss triplet_margin_loss
"""
# What the operators above come down to below autograd, where a trace sees them.
_KERNELS = """
_adaptive_avg_pool2d _adaptive_avg_pool3d _addmm_activation
_amp_foreach_non_finite_check_and_unscale _amp_update_scale as_strided_scatter binomial
blackman_window _cdist_forward cholesky_inverse cholesky_solve _coalesce _coalesced _conj_physical
_ctc_loss diagonal_scatter _dirichlet_grad _efficientzerotensor _embedding_bag
_embedding_bag_forward_only _euclidean_dist _fft_c2c _fft_c2r _fft_r2c fft_fftfreq fft_rfftfreq
frexp grid_sampler_2d grid_sampler_3d _grouped_mm index_reduce _index_put_impl _indices indices
kaiser_window ldexp _linalg_det _linalg_eigh linalg_lu_solve linalg__powsum linalg_pinv
_linalg_slogdet _linalg_solve_ex _linalg_svd log_sigmoid_forward _logcumsumexp max_unpool2d
max_unpool3d mkldnn_rnn_layer multilabel_margin_loss_forward native_batch_norm
_native_batch_norm_legit _native_multi_head_attention _neg_view nextafter nll_loss2d_forward
nll_loss_forward _pack_padded_sequence _pdist_forward polygamma _prelu_kernel put renorm
rrelu_with_noise _safe_softmax _scaled_dot_product_flash_attention_for_cpu _sparse_addmm
_sparse_coo_tensor_with_dims_and_tensors _standard_gamma_grad _to_dense _to_sparse
_transformer_encoder_layer_fwd _trilinear _unique _unique2 unique_consecutive unique_dim
unsafe_split_with_sizes _upsample_nearest_exact1d _upsample_nearest_exact3d _values values
_weight_norm_interface
fractional_max_pool2d fake_quantize_per_channel_affine_cachemask
fake_quantize_per_tensor_affine_cachemask _fake_quantize_per_tensor_affine_cachemask_tensor_qparams
_fused_moving_avg_obs_fq_helper _fused_adam _fused_adamw _fused_sgd
"""
# Each of these has a kernel of its own for its gradient, with "_backward" after its name.
_DIFFERENTIATED = """
_adaptive_avg_pool2d _adaptive_avg_pool3d adaptive_max_pool2d adaptive_max_pool3d avg_pool2d
avg_pool3d binary_cross_entropy _cdist convolution _ctc_loss diagonal elu _embedding_bag
_embedding_bag_per_sample_weights embedding_dense gelu glu grid_sampler_2d grid_sampler_3d
hardshrink hardsigmoid hardswish hardtanh huber_loss leaky_relu log_sigmoid logit masked_scatter
max_pool2d_with_indices max_pool3d_with_indices mish mkldnn_rnn_layer mse_loss multi_margin_loss
multilabel_margin_loss native_batch_norm native_dropout native_group_norm native_layer_norm nll_loss
nll_loss2d _pdist _prelu_kernel reflection_pad1d reflection_pad2d reflection_pad3d
replication_pad1d replication_pad2d replication_pad3d rrelu_with_noise
_scaled_dot_product_flash_attention_for_cpu select sigmoid silu slice smooth_l1_loss
soft_margin_loss softplus softshrink tanh threshold unfold upsample_bicubic2d _upsample_bicubic2d_aa
upsample_bilinear2d _upsample_bilinear2d_aa upsample_linear1d upsample_nearest1d upsample_nearest2d
upsample_nearest3d _upsample_nearest_exact1d _upsample_nearest_exact2d _upsample_nearest_exact3d
upsample_trilinear3d _weight_norm_interface fractional_max_pool2d
"""
_GROUPS = (_ARITHMETIC, _REDUCTIONS, _ALGEBRA, _SHAPES, _FILLS, _DRAWS, _LAYERS, _LOSSES)
# The operators that an exported loss or a constructor may call.
ATEN = frozenset(" ".join([*_GROUPS, UNINITIALISED]).split())
# The operators that a trace may call.
IN_TRACES = ATEN.union(
    _KERNELS.split(),
    (f"{name}_backward" for name in _DIFFERENTIATED.split()),
    (
        f"_foreach_{name}"
        for name in [*_ARITHMETIC.split(), "copy", "max", "norm", "powsum", "zero"]
    ),
    ("_foreach_sigmoid", "_softmax_backward_data", "_log_softmax_backward_data"),
)
# Nodes that change buffers, though no schema says so.
_SILENT_WRITERS = ("assign", "aten.batch_norm.", "aten.instance_norm.")

# Arithmetic on sizes, under the names that a traced graph's functions have.
_ON_NUMBERS: dict[str, Callable[..., Any]] = {
    **{
        name: getattr(operator, name)
        for name in "add sub mul truediv floordiv mod neg eq ne lt le gt ge and_ or_".split()  # noqa: SIM905
    },
    "ceil": math.ceil,
    "floor": math.floor,
    "trunc": math.trunc,
    "round": round,
    "abs": abs,
    "sym_float": float,
    "sym_int": int,
    "sym_max": max,
    "sym_min": min,
    "sym_not": operator.not_,
    "_sym_sqrt": math.sqrt,
    "pow": lambda base, power: base**power if abs(power) <= 64 else math.pow(base, power),
}
# Operators that do not check their indices are recorded as the ones that do.
CHECKED_FORMS = {
    "aten._unsafe_index.Tensor": "aten.index.Tensor",
    "aten._unsafe_index_put.default": "aten.index_put.default",
}


def _on_numbers(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function so that it refuses all arguments but floats and 64-bit integers."""

    def call(*args: Any) -> Any:
        if not all(isinstance(a, float) or (isinstance(a, int) and abs(a) < 2**63) for a in args):
            raise ValueError("arithmetic on sizes was given something else")
        return function(*args)

    return call


# The arguments that may be strings. Each picks one of a few ways, or is an equation.
_CHOICES = frozenset(
    [
        "approximate",
        "driver",
        "equation",
        "indexing",
        "interpolation",
        "mode",
        "norm",
        "ord",
        "p",
        "pad_mode",
        "padding",
        "reduce",
        "rounding_mode",
        "side",
        "UPLO",
    ]
)


def _getitem(values: Any, index: Any, /) -> Any:
    if not isinstance(values, tuple | list) or not isinstance(index, int):
        raise ValueError("only an operator's results can be indexed")
    return values[index]


def _takes_free_text(op: Any) -> bool:
    """Whether the operator has a string argument that is not one of the _CHOICES.

    The variants for named dimensions do, which older versions of torch have.
    """
    texts = (each.name for each in op._schema.arguments if "str" in str(each.type))
    return not _CHOICES.issuperset(texts)


@cache
def overload(name: str, accepted: frozenset[str] = IN_TRACES) -> Any:
    """Return the accepted ATen operator with a name such as aten.add.Tensor, or None."""
    match name.split("."):
        case ["aten", base, variant] if base in accepted or base.removesuffix("_") in accepted:
            packet = getattr(torch.ops.aten, base, None)
            if packet is not None and variant in packet.overloads():
                op = getattr(packet, variant)
                # TorchScript gives the same names to functions on strings, lists and dicts.
                is_real = torch_private.has_any_kernel(op.name())
                return op if is_real and not _takes_free_text(op) else None
    return None


@cache
def find(name: str) -> Callable[..., Any] | None:
    """Return the guarded function for a node of an exported loss or a constructor, such as
    aten.add.Tensor or number.add, or None if it is not accepted."""
    match name.split("."):
        case ["getitem"]:
            return _getitem
        case ["number", function] if function in _ON_NUMBERS:
            return _on_numbers(_ON_NUMBERS[function])
    op = overload(name, ATEN)
    return guarded(op) if op else None


@cache
def parameters(name: str) -> list[tuple[str, str]]:
    """Return the name and type of each argument of an accepted ATen operator, or else []."""
    op = overload(name)
    if not op:
        return []
    return [(argument.name, str(argument.real_type)) for argument in op._schema.arguments]


def draws(name: str) -> bool:
    """Whether the name is that of an accepted operator that draws random numbers."""
    op = overload(name)
    return bool(op and torch.Tag.nondeterministic_seeded in op.tags)


def writes(name: str) -> bool:
    """Whether a node may change a tensor that it is given, or replace a buffer."""
    if name.startswith(_SILENT_WRITERS):
        return True
    op = overload(name)
    return bool(op and op._schema.is_mutable)


def unaccepted(name: str) -> Inconclusive:
    """Return the error to raise for an operator that is not accepted."""
    return Inconclusive(
        f"the proof calls {name}, which is not on the accepted list of this polstore with "
        f"torch {torch.__version__}. If the prover's versions are newer, upgrade."
    )


def require(name: str) -> Callable[..., Any]:
    """Return what `find` does, but raise Inconclusive in place of None."""
    if (function := find(name)) is None:
        raise unaccepted(name)
    return function
