"""Calls that together reach every definition. `python -m tests.arithmetic.samples` prints the
digests of their results, for adding a new one to golden.json. None there may ever change."""

import json
import math

import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from polstore.arithmetic import known_answers, primitives, table

aten = torch.ops.aten
INDEX = torch.tensor([3, 0, 3, 1, 3, 2])
PLACES = (torch.arange(4 * 6 * 5 * 3).view(4, 6, 5, 3) * 7 % 11) % 3


class Portably(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return table.find(op)(*args, **kwargs or {})


def rows(x):
    return x.flatten(0, 2)[:6, :4]


def vector(x, size=6):
    return x.flatten()[:size]


def batch_norm(x, y, training):
    running = [vector(y).detach().abs() + 0.5 for _ in range(2)]
    out = F.batch_norm(x, *running, vector(y), vector(x), training)
    return torch.cat([out.flatten(), *running])


def in_place(x, y):
    z = (x * 1).add_(y, alpha=0.3).sub_(y, alpha=2).div_(3).div_(y.abs() + 1).mul_(1.5)
    return z.addcmul_(x, y, value=0.1).lerp_(y, 0.7).clamp_(-0.9, 0.9).clone().relu_()


def for_each(x, y):
    lists = [x.detach().clone(), y.detach().clone()]
    torch._foreach_mul_(lists, [0.3, 0.7])
    torch._foreach_add_(lists, [y.detach(), x.detach()], alpha=0.1)
    torch._foreach_addcdiv_(lists, lists, torch._foreach_add(torch._foreach_abs(lists), 1), 0.2)
    torch._foreach_lerp_(lists, torch._foreach_exp(lists), 0.1)
    torch._foreach_div_(lists, torch.stack(torch._foreach_norm(lists)).max())
    return torch.mul(*torch._foreach_pow(lists, 2), out=x.new_empty(0))


def unary(name, argument=lambda x: x * 4):
    return lambda x, y: (getattr(F, name, None) or getattr(torch, name))(argument(x))


def loss(name, given=lambda x, y: (x * 2, y), **options):
    def sample(x, y):
        kinds = ("none", "mean", "sum")
        found = (getattr(F, name)(*given(x, y), reduction=kind, **options) for kind in kinds)
        return torch.cat([each.flatten() for each in found])

    return sample


def resized(modes, **options):
    """Up and down, by a size and by a factor, over as many axes as there are modes."""

    def sample(x, y):
        inputs = [x[0], x, torch.stack([x, y], 2)]
        found = [
            F.interpolate(own, mode=mode, **options, **{how: sizes[-axes:]})
            for axes, (own, mode) in enumerate(zip(inputs, modes, strict=True), 1)
            for how, sizes in (("size", (3, 3, 13)), ("scale_factor", (1.0, 2.0, 0.7)))
            if mode
        ]
        return torch.cat([each.flatten() for each in found])

    return sample


LINEAR = ("linear", "bilinear", "trilinear")
ACTIVATIONS = """celu cos elu erf exp expm1 gelu glu hardsigmoid hardswish hardtanh leaky_relu
logsigmoid mish relu relu6 selu sigmoid silu sin softplus tanh"""
# Each takes two tensors of the shape (4, 6, 5, 8), with values between -1 and 1.
SAMPLES = {
    **{name: unary(name) for name in ACTIVATIONS.split()},
    **{
        name: unary(name, lambda x: x * 0.4 + 0.5)
        for name in ("erfinv", "log", "log1p", "log2", "reciprocal", "rsqrt", "sqrt")
    },
    "gelu by tanh": lambda x, y: F.gelu(x * 4, approximate="tanh"),
    "prelu": lambda x, y: F.prelu(x, vector(y)),
    "arithmetic": lambda x, y: torch.add(1 - x, y, alpha=0.3) * x / (y - 2) / 7,
    "fused arithmetic": lambda x, y: x.addcmul(x, y, value=2).addcdiv(x, y + 2).lerp(x, y),
    "in place": in_place,
    "for each": for_each,
    "powers": lambda x, y: sum((x + 2) ** n for n in (0, 1, 2, 3, 5, 0.5, -0.5, -1, -2, 1.3)),
    "odd powers": lambda x, y: x**5 + x**4 + 100**y + (x + 2) ** y,
    "bounds": lambda x, y: x.maximum(y) + x.minimum(y).clamp(max=0.3) + x.clamp_max(0.1),
    "extremes": lambda x, y: x.amax(1) + y.amin(1) + x.max() + x.max(1)[0] * y.min(1)[0],
    "sums": lambda x, y: x.sum((0, 2)) + y.mean((0, 2)) + x.sum() + x.cumsum(2)[0, :, -1],
    "spreads": lambda x, y: (
        x.var(1) + y.std(1, correction=0) + sum(torch.var_mean(x, 1)) + sum(torch.std_mean(y, 1))
    ),
    "norms": lambda x, y: sum(x.norm(order, dim=1) for order in (2, 1, 3, math.inf, 0)),
    "logsumexp": lambda x, y: x.logsumexp((1, 3)),
    "softmax": lambda x, y: (x * 9).softmax(1) + (y * 9).log_softmax(-1),
    "attention": lambda x, y: aten._scaled_dot_product_attention_math(
        x, y, y, torch.full((5, 5), -math.inf, dtype=x.dtype).triu()
    )[0],
    "products": lambda x, y: torch.addmm(vector(x), rows(x), rows(y).T) + rows(x) @ rows(x).T,
    "stacks": lambda x, y: torch.baddbmm(x[0, :, :, :5], x[1], y[1].mT, beta=2, alpha=0.3) @ y[0],
    "vectors": lambda x, y: (
        torch.addmv(vector(x), rows(y), vector(x, 4)) * (rows(x) @ vector(y, 4))
        + vector(x) @ vector(y)
    ),
    "convolution": lambda x, y: F.conv2d(x, y[:, :3, :2, :3], vector(y, 4), (2, 1), 1, (1, 2), 2),
    "channels last": lambda x, y: (
        F.conv2d(x.contiguous(memory_format=torch.channels_last), y[..., :3, :3])
        .permute(0, 2, 3, 1)
        .view(-1)
    ),
    "convolution over one axis": lambda x, y: F.conv1d(x[0], y[0, :, :, :3], stride=2, padding=1),
    "transposed convolution": lambda x, y: F.conv_transpose2d(
        x, y[0, :, :2, None, :3], vector(x, 4), 2, (0, 1), 1, 2
    ),
    "average": lambda x, y: F.avg_pool2d(x, 3, 2, 1, True) + F.avg_pool2d(y, 3, 2, 1, True, False),
    "plain average": lambda x, y: F.avg_pool2d(x, 2) + F.avg_pool2d(y, 2, divisor_override=3),
    "adaptive pools": lambda x, y: F.adaptive_avg_pool2d(x, 3) + F.adaptive_max_pool2d(y, 3),
    "maximum": lambda x, y: F.max_pool2d(x, 3, 2, 1),
    **{mode: resized([mode] * 3) for mode in ("nearest", "nearest-exact")},
    "linear": resized(LINEAR),
    "linear by corners": resized(LINEAR, align_corners=True),
    "cubic": resized([None, "bicubic", None]),
    "cubic by corners": resized([None, "bicubic", None], align_corners=True),
    "weight norm": lambda x, y: (
        torch._weight_norm(x, y[:, :1, :1, :1].contiguous(), 0)
        + torch._weight_norm(y, x[:1, :1, :1].contiguous(), 3)
    ),
    "batch norm": lambda x, y: batch_norm(x, y, True),
    "frozen batch norm": lambda x, y: batch_norm(x, y, False),
    "layer norm": lambda x, y: F.layer_norm(x, (5, 8), y[0, 0], y[0, 1]) + F.layer_norm(y, (8,)),
    "group norm": lambda x, y: F.group_norm(x, 3, vector(y), vector(x)) + F.instance_norm(y),
    "cross entropy": loss("cross_entropy", lambda x, y: (rows(x), INDEX), ignore_index=1),
    "weighted entropy": lambda x, y: F.cross_entropy(
        x[..., :3], PLACES[:, 0], vector(y).detach().abs(), label_smoothing=0.1
    ),
    **{name: loss(name) for name in ("mse_loss", "l1_loss", "huber_loss", "smooth_l1_loss")},
    "binary entropy": loss("binary_cross_entropy", lambda x, y: (x * 0.4 + 0.5, y.detach().abs())),
    "with logits": lambda x, y: F.binary_cross_entropy_with_logits(
        x.detach() * 9, y.detach().abs(), pos_weight=vector(y, 8).detach().abs()
    ),
    "divergence": lambda x, y: F.kl_div(x, y.abs(), reduction="sum"),
    "embedding": lambda x, y: F.embedding(INDEX, rows(x), padding_idx=1),
    "picking": lambda x, y: x[INDEX] + y.index_select(0, INDEX) + x.gather(3, PLACES).sum(),
    "scattering": lambda x, y: (
        x.scatter_add(3, PLACES, y[..., :3]).scatter(1, PLACES, 0.5).index_add(1, INDEX, y, alpha=2)
    ),
    "overwriting": lambda x, y: x.scatter(3, PLACES, y.detach()).index_copy(1, INDEX, y.detach()),
    "windows": lambda x, y: (
        F.pad(x, (2, 1, 1, 2), "reflect").unfold(3, 3, 2).sum(-1)
        + F.pad(y, (0, 0, 1, 2), "replicate")[..., :5]
    ),
    "padding one axis": lambda x, y: (
        F.pad(x[0], (2, 1), "reflect") + F.pad(y[0], (1, 2), "replicate")
    ),
    "dropout's gradient": lambda x, y: aten.native_dropout_backward(x, y > 0, 1.25),
    "sorting": lambda x, y: x.sort(1, descending=True)[0][:, :2] + y.topk(2, 1)[0],
    "ranges": lambda x, y: (
        x
        + torch.arange(0.1, 0.85, 0.1, dtype=x.dtype) * torch.linspace(-1, 2, 8, dtype=x.dtype)
        + torch.arange(8)
    ),
    "casts": lambda x, y: x * (y * 100).int().to(x.dtype) + torch.zeros_like(y).copy_(y > 0),
}
# Their values differ from torch's, so each comes with its mean and its variance.
DRAWS = {
    "rand": (lambda x: torch.rand(x.shape) + torch.rand_like(x), 1, 1 / 6),
    "uniform_": (lambda x: x.uniform_(-1, 3), 1, 4 / 3),
    "randn": (lambda x: torch.randn(x.shape) + torch.randn_like(x) + x.normal_(1, 2), 1, 6),
    "normal": (lambda x: torch.normal(x + 1, 2) + torch.normal(1, 1, x.shape), 2, 5),
    "exponential_": (lambda x: x.exponential_(2), 0.5, 0.25),
    "bernoulli": (lambda x: torch.bernoulli(x + 0.25), 0.25, 3 / 16),
    "randint": (lambda x: torch.randint(1, 4, x.shape) + torch.randint_like(x, 3), 3, 4 / 3),
    "random_": (lambda x: x.random_(3) + torch.randint_like(x, 1, 4) + x.random_(1, 4), 5, 2),
    "randperm": (lambda x: torch.randperm(len(x))[: len(x) // 2] / len(x), 0.5, 1 / 12),
    "multinomial": (lambda x: torch.tensor([1.0, 3]).multinomial(len(x), True), 0.75, 3 / 16),
    "dropout": (lambda x: F.dropout(x + 1, 0.2), 1, 0.25),
    "a GPU's dropout": (lambda x: torch.native_dropout(x + 1, 0.2, True)[0], 1, 0.25),
}


def results(name, dtype=torch.float32):
    """The result and its gradients."""
    drawn = primitives.uniform(1, (2, 4, 6, 5, 8), torch.device("cpu")) * 2 - 1
    inputs = [each.to(dtype, copy=True).requires_grad_() for each in drawn]
    out = SAMPLES[name](*inputs)
    if not out.requires_grad:
        return [out]
    weights = (torch.arange(out.numel()) % 7 - 2).to(dtype).view(out.shape)
    return [out.detach(), *torch.autograd.grad(out, inputs, weights, materialize_grads=True)]


def portably(name):
    torch.manual_seed(0)
    with Portably():
        return results(name) if name in SAMPLES else [DRAWS[name][0](torch.zeros(40_000))]


def digests():
    return {name: known_answers.digest(portably(name)) for name in (*SAMPLES, *DRAWS)}


if __name__ == "__main__":
    print(json.dumps(digests(), indent=0))
