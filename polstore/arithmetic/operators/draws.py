"""Random draws. Each takes one key from torch's CPU generator, and its values from a counter."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from polstore.arithmetic import Undefined, primitives, reference
from polstore.arithmetic.operators.moving import topk
from polstore.arithmetic.operators.reductions import cumsum
from polstore.arithmetic.operators.registry import defines
from polstore.arithmetic.primitives import apply, over

Generator = torch.Generator | None


def _key(generator: Generator) -> int:
    """Draw the key of one call from `generator`, or from torch's CPU generator if that is None."""
    device = "cpu" if generator is None else generator.device
    return int(torch.empty((), dtype=torch.int64, device=device).random_(generator=generator))


def _uniform(like: Tensor, generator: Generator, stack: Sequence[int] = ()) -> Tensor:
    """Draw values in [0, 1) in the shape of `like`, with the axes of `stack` in front."""
    return primitives.uniform(_key(generator), [*stack, *like.shape], like.device)


def _whole(like: Tensor, generator: Generator) -> Tensor:
    """Draw 62-bit integers in the shape of `like`."""
    words = reference.words(_key(generator), 0, like.numel(), like.device)
    return reference.top_bits(words, 62).view(like.shape)


@defines("uniform_")
def uniform_(x: Tensor, low: float = 0, high: float = 1, *, generator: Generator = None) -> Tensor:
    return x.copy_(_uniform(x, generator).mul_(high - low).add_(low))


@defines("normal_")
def normal_(x: Tensor, mean: Any = 0, std: Any = 1, *, generator: Generator = None) -> Tensor:
    """Fill x with normal values, by Box and Muller's method."""
    first, second = _uniform(x, generator, [2])
    radius = apply("sqrt", apply("log", 1 - first).mul_(-2))
    return x.copy_(radius.mul_(apply("cos", second.mul_(math.tau))).mul_(std).add_(mean))


@defines("exponential_")
def exponential_(x: Tensor, rate: float = 1, *, generator: Generator = None) -> Tensor:
    """Fill x with exponential values. None is zero, since they are often divided by."""
    return x.copy_(over(apply("log", _uniform(x, generator).clamp_min_(1 / (1 << 25))), -rate))


@defines("bernoulli_.float", "bernoulli_.Tensor")
def bernoulli_(x: Tensor, chance: Any = 0.5, *, generator: Generator = None) -> Tensor:
    return torch.lt(_uniform(x, generator), chance, out=x)


@defines("bernoulli", "bernoulli.p")
def bernoulli(x: Tensor, chance: float | None = None, *, generator: Generator = None) -> Tensor:
    return bernoulli_(torch.empty_like(x), x if chance is None else chance, generator=generator)


@defines("random_.from")
def random_(x: Tensor, low: int, high: int, *, generator: Generator = None) -> Tensor:
    if high is None or high - low >= 1 << 63:
        raise Undefined("over a type's whole range")
    primitives.require(low < high, "a draw's range is empty")
    return x.copy_(_whole(x, generator) % (high - low) + low)


@defines("random_.to")
def random_below(x: Tensor, high: int, *, generator: Generator = None) -> Tensor:
    return random_(x, 0, high, generator=generator)


def _fresh(fill: Callable[..., Tensor], like: Any, *args: Any, **options: Any) -> Tensor:
    """Return a new tensor that `fill` has filled. `like` is its shape, or a tensor to imitate."""
    generator = options.pop("generator", None)
    make = torch.empty_like if isinstance(like, Tensor) else torch.empty
    given = {name: value for name, value in options.items() if value is not None}
    return fill(make(like, **given), *args, generator=generator)


for _forms, _fill in (("rand", uniform_), ("randn", normal_)):
    defines(_forms, f"{_forms}.generator", f"{_forms}_like", f"{_forms}_like.generator")(
        partial(_fresh, _fill)
    )
defines("randint_like")(partial(_fresh, random_below))
defines("randint_like.low_dtype")(partial(_fresh, random_))


@defines("randint", "randint.generator", "randint.low", "randint.low_generator")
def randint(*args: Any, dtype: torch.dtype | None = None, **options: Any) -> Tensor:
    low, high, shape = (0, *args)[-3:]  # `low` is optional, and comes first.
    return _fresh(random_, shape, low, high, dtype=dtype or torch.int64, **options)


@defines("normal.float_float")
def normal(mean: float, std: float, shape: list[int], **options: Any) -> Tensor:
    return _fresh(normal_, shape, mean, std, **options)


@defines("normal.Tensor_float", "normal.float_Tensor", "normal.Tensor_Tensor")
def normal_around(mean: Any, std: Any = 1, **options: Any) -> Tensor:
    return _fresh(normal_, torch.add(mean, std), mean, std, **options)


@defines("randperm", "randperm.generator")
def randperm(count: int, *, dtype: torch.dtype | None = None, **options: Any) -> Tensor:
    keys = _fresh(lambda x, generator: _whole(x, generator), [count], **options)
    return keys.argsort(stable=True).to(dtype or torch.int64)


@defines("multinomial")
def multinomial(chances: Tensor, count: int, replacement: bool = False, **options: Any) -> Any:
    """Draw `count` indices by their chances.

    Without replacement, they are the winners of a race in which each index takes an exponential
    time.
    """
    is_sound = (chances >= 0).all() and chances.isfinite().all() and (chances > 0).any(-1).all()
    primitives.require(is_sound, "the chances must be finite, not negative, and not all zero")
    if not replacement:
        return topk(chances / _fresh(exponential_, chances, **options), count)[1]
    sums = cumsum(chances.contiguous(), -1)
    drawn = _fresh(uniform_, chances.new_empty(*chances.shape[:-1], count), **options)
    return torch.searchsorted(sums, (1 - drawn) * sums[..., -1:])


@defines("native_dropout")
def dropout(x: Tensor, rate: float, training: bool | None) -> tuple[Tensor, Tensor]:
    """Return dropout's result and its mask, as a GPU's kernel does. The bits are those that the
    CPU's separate operators give."""
    if training is False:
        return x.clone(), torch.ones_like(x, dtype=torch.bool)
    kept = bernoulli_(torch.empty_like(x, dtype=torch.bool), 1 - rate)
    return dropout_backward(x, kept, 1 / (1 - rate) if rate < 1 else 0.0), kept


@defines("native_dropout_backward")
def dropout_backward(gradient: Tensor, kept: Tensor, scale: float) -> Tensor:
    return gradient * kept.to(gradient.dtype).mul_(scale)
