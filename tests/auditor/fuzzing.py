"""Calls the kernels of real training steps as a trace could, with altered arguments: SEED COUNT.
With a third argument of 1, it calls their portable definitions.

Each call must return or raise, and what it returns must not depend on what memory held before.
"""

import random
import resource
import sys

import torch
import torch.nn.functional as F
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map_only, tree_unflatten

from polstore.arithmetic.operators import DEFINED
from polstore.proof import documents as d
from polstore.recipe.kernels import switches
from polstore.recipe.state.tensors import CPU
from polstore.recipe.trace import program


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.by_name = {}

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.by_name.setdefault(str(func), []).append(
            tree_map_only(torch.Tensor, torch.clone, (args, kwargs or {}))
        )
        return func(*args, **kwargs or {})


def layers():
    image, volume, line = (torch.randn(2, 4, *[6] * n, requires_grad=True) for n in (2, 3, 1))
    ids = torch.randint(4, (2, 6))
    table = torch.randn(2, 4, requires_grad=True)
    for axes, x in ((2, image), (3, volume)):
        for kind in ("Conv", "ConvTranspose"):
            yield getattr(nn, f"{kind}{axes}d")(4, 4, 3, groups=2)(x)
        for kind in (
            "MaxPool",
            "AvgPool",
            "AdaptiveMaxPool",
            "AdaptiveAvgPool",
            "ReflectionPad",
            "ReplicationPad",
        ):
            yield getattr(nn, f"{kind}{axes}d")(2)(x)
        yield getattr(nn, f"MaxUnpool{axes}d")(2)(
            *getattr(nn, f"MaxPool{axes}d")(2, return_indices=True)(x)
        )
        yield F.grid_sample(
            x, torch.rand(2, *[3] * axes, axes, requires_grad=True), align_corners=False
        )
        yield from (F.interpolate(x, 4, mode=mode) for mode in ("nearest", "nearest-exact"))
    for mode in ("bilinear", "bicubic"):
        yield from (
            F.interpolate(image, 4, mode=mode, antialias=smooth) for smooth in (False, True)
        )
    yield from (F.interpolate(line, 4, mode="linear"), F.interpolate(volume, 4, mode="trilinear"))
    yield from (
        norm(image)
        for norm in (
            nn.BatchNorm2d(4),
            nn.BatchNorm2d(4).eval(),
            nn.GroupNorm(2, 4),
            nn.LayerNorm(6),
        )
    )
    yield from (
        layer(line)
        for layer in (
            nn.PReLU(4),
            nn.GLU(),
            nn.LogSigmoid(),
            nn.Softmax(1),
            nn.LogSoftmax(1),
            nn.GELU(),
        )
    )
    yield from (
        nn.LSTM(6, 3)(line)[0],
        nn.utils.parametrizations.weight_norm(nn.Linear(6, 3))(line),
    )
    yield F.scaled_dot_product_attention(image, image, image, torch.rand(6, 6))
    yield from (
        nn.Embedding(4, 3, scale_grad_by_freq=True)(ids),
        nn.Embedding(4, 3, sparse=True)(ids),
    )
    yield from (nn.EmbeddingBag(4, 3, mode=mode)(ids) for mode in ("sum", "mean", "max"))
    yield nn.EmbeddingBag(4, 3, mode="sum")(
        ids, per_sample_weights=torch.rand(2, 6, requires_grad=True)
    )
    yield from (F.cross_entropy(line, ids), F.cross_entropy(table, ids[:, 0], torch.rand(4)))
    yield from (F.multi_margin_loss(table, ids[:, 0]), F.multilabel_margin_loss(table, ids[:, :4]))
    yield F.ctc_loss(line.permute(2, 0, 1).log_softmax(2), ids[:, :2] % 3 + 1, [6, 6], [2, 2])
    yield from (
        torch.cdist(line, line, 1),
        F.pdist(table),
        line.unfold(2, 2, 2),
        F.unfold(image, 2),
    )
    yield from (
        torch.fft.irfft(torch.fft.fft(torch.fft.rfft(line))),
        line.diagonal(),
        line[:, 1, ::2],
    )
    yield from (
        line.gather(2, ids[:, None]),
        line[:, ids],
        line.index_select(2, ids[0]),
        line.sort()[0],
    )
    yield from (
        line.masked_scatter(line > 0, image),
        line.take(ids),
        line.cummax(1)[0],
        line.renorm(2, 0, 1),
    )
    yield from (
        torch.linalg.svd(table)[1],
        torch.linalg.eigh(table @ table.T)[1],
        torch.linalg.det(image),
    )
    yield from (
        F.bilinear(table, table, torch.rand(3, 4, 4)),
        torch.sparse.mm(torch.eye(2).to_sparse(), table),
    )
    yield torch.linalg.solve(image, image)


def altered(value, rng):
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return rng.choice([0, 1, -1, 2, value + 1, value - 1, 7, 100, -100, 50_000])
    if not isinstance(value, torch.Tensor) or value.is_sparse:
        return value
    sizes = [rng.choice([size, size, 1, size + 1, 9 * size, 0]) for size in value.shape]
    ways = [
        lambda: value.new_ones(sizes),
        lambda: value.new_ones(sizes[1:]),
        lambda: value.new_ones([1, *value.shape]),
        lambda: value.new_ones(1).expand(value.shape),
        lambda: value.transpose(0, -1).contiguous().transpose(0, -1),
        lambda: value + rng.choice([10**8, -(10**8)]),
        lambda: value.to(
            rng.choice([torch.int64, torch.int32, torch.uint8, torch.bfloat16, torch.float64])
        ),
        lambda: None,
    ]
    return rng.choice(ways)()


def outcome(function, arguments, litter):
    args, kwargs = tree_map_only(torch.Tensor, copied, arguments)
    for size in range(3, 15):
        [torch.full((2**size // 4,), litter) for _ in range(8)]
    torch.manual_seed(0)
    results = (
        each for each in tree_leaves(function(*args, **kwargs)) if isinstance(each, torch.Tensor)
    )
    return [
        each.to_dense().resolve_conj().nan_to_num(5) for each in results if each.numel() < 10**6
    ]


def copied(tensor):
    if tensor.is_sparse or 0 not in tensor.stride() or not tensor.numel():
        return tensor.clone()
    return tensor.flatten()[:1].clone().expand(tensor.shape) if tensor.dim() else tensor.clone()


def fuzz(calls, names, numbers, is_portable):
    """Returns how many of the altered calls ran."""
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    ran = 0
    with switches.like(switches.environment(CPU), CPU, 1), switches.filling_fresh_memory(True):
        for number in numbers:
            rng = random.Random(number)
            name = names[number % len(names)]
            leaves, structure = tree_flatten(
                tree_map_only(torch.Tensor, torch.detach, rng.choice(calls.by_name[name]))
            )
            function = program.function_for(d.Node(name), 0, is_portable=is_portable)
            try:
                for at in rng.sample(range(len(leaves)), min(len(leaves), rng.choice([1, 1, 2]))):
                    leaves[at] = altered(leaves[at], rng)
                arguments = tree_unflatten(leaves, structure)
                shown = tree_map_only(
                    torch.Tensor, lambda t: (t.dtype, t.shape, t.is_sparse or t.stride()), arguments
                )
                print(number, name, shown, flush=True)
                results = [outcome(function, arguments, litter) for litter in (3.0, -7e9)]
            except Exception:
                continue
            assert all(map(torch.equal, *results)), "the result depends on what memory held"
            ran += 1
    return ran


def main(seed, count, is_portable=False):
    torch.manual_seed(0)
    with Calls() as calls:
        for out in layers():
            out.sum().backward()
    names = sorted(filter(program.is_accepted, calls.by_name))
    if is_portable:
        names = [name for name in names if name.removeprefix("aten.") in DEFINED]
    ran = fuzz(calls, names, range(seed * count, (seed + 1) * count), bool(is_portable))
    print(ran, count - ran)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
