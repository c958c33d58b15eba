"""Whether a tensor looks freshly drawn. Weak evidence, for starts that nothing else explains."""

import math
from collections.abc import Callable, Collection, Iterator
from typing import Any

import numpy as np
import scipy  # It loads its parts at first use, so an audit that needs none saves a second.
from numpy.typing import NDArray

from polstore.recipe.start import sinusoids

Floats = NDArray[np.float64]
Cdf = Callable[[Floats], Any]

_SAMPLE = 100_000
_SIDE = 1024
# Squares of the usual gains: torch's default, linear, SELU, ReLU, leaky ReLUs and tanh.
_GAINS = (1 / 3, 1, 9 / 16, 2, 2 / 1.0001, 2 / 1.04, 25 / 9)
# Fixed scales in common use. GPT-2 divides 0.02 by the root of twice its depth.
_SCALES = (1, 0.5, 0.2, 0.1, 0.08, 0.05, 0.03, 0.02, 0.01, 0.005, 0.001, 1e-6)
_SCALES_BY_DEPTH = tuple(0.02 / math.sqrt(2 * depth) for depth in range(1, 49))
_TRUNCATED_STD = 0.8796256610342398


def fans(shape: tuple[int, ...]) -> set[float]:
    """The sizes that Xavier, Kaiming, orthogonal and recurrent schemes scale a tensor by."""
    field = math.prod(shape[2:])
    inputs = shape[1] * field
    outputs = shape[0] * field
    return {inputs, outputs, (inputs + outputs) / 2, shape[0], shape[0] / 3, shape[0] / 4}


def _schemes(values: Floats, sizes: Collection[float]) -> Iterator[Cdf]:
    """The known distributions whose scale is nearest to that of the values."""
    scales = {math.sqrt(gain / size) for gain in _GAINS for size in sizes if size}
    known = np.array([*scales, *_SCALES, *_SCALES_BY_DEPTH])
    mean = 1.0 if values.mean() > 0.9 else 0.0
    normal = scipy.special.ndtr
    spread = math.sqrt(np.mean((values - mean) ** 2)) or 1e-30

    def nearest(candidates: Floats, target: float) -> Floats:
        return candidates[np.argsort(np.abs(np.log(candidates / target)))[:3]]

    def scaled(shape: Cdf, scale: float) -> Cdf:
        return lambda x: shape((x - mean) / scale)

    def truncated(z: Floats) -> Any:
        return (normal(np.clip(z, -2, 2)) - normal(-2)) / math.erf(math.sqrt(2))

    yield lambda x: np.clip(x, 0, 1)
    for scale in nearest(known, spread):
        yield scaled(normal, scale)
    for bound in nearest(np.append(known * math.sqrt(3), _SCALES), spread * math.sqrt(3)):
        yield scaled(lambda z: np.clip((z + 1) / 2, 0, 1), bound)
    for scale in nearest(np.append(known, known / _TRUNCATED_STD), spread / _TRUNCATED_STD):
        yield scaled(truncated, scale)


def _without_padding(tensor: Floats) -> Floats:
    """An embedding's padding row is zeros."""
    if tensor.ndim == 2 and len(tensor) > 2 and (padding := ~tensor.any(axis=1)).sum() == 1:
        return np.delete(tensor, padding.argmax(), axis=0)
    return tensor


def ks_p_value(tensor: Floats, model_fans: Collection[float], rng: np.random.Generator) -> float:
    """The Kolmogorov-Smirnov test against the best-fitting known scheme."""
    values = _without_padding(tensor).ravel()
    values = np.sort(
        rng.choice(values, _SAMPLE, replace=False) if len(values) > _SAMPLE else values
    )
    sizes = fans(tensor.shape) if tensor.ndim > 1 else {*model_fans, len(values)}
    below = np.arange(len(values)) / len(values)
    gaps = (cdf(values) - below for cdf in _schemes(values, sizes))
    distance = min(max(gap.max(), 1 / len(values) - gap.min()) for gap in gaps)
    return float(scipy.stats.kstwo.sf(distance, len(values)))


def _spectrum(matrix: NDArray[np.float32]) -> tuple[float, float]:
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    squares = np.linalg.eigvalsh(gram).astype(np.float64)
    return math.sqrt(max(squares[-1], 0)), float(np.sum(squares**2) ** 0.25)


def structure(tensor: Floats, rng: np.random.Generator) -> float | None:
    """How much more a matrix's top singular values stand out than those of shuffles of its values.

    None if no more than chance allows. Random values put in a trained model's order pass the KS
    test, and fail here. The fourth moment catches a forger who flattens only the very top.
    """
    matrix = _without_padding(tensor).reshape(-1, math.prod(tensor.shape[1:])).astype(np.float32)
    if min(matrix.shape) < 4:
        return None
    rows, columns = (rng.permutation(side)[:_SIDE] for side in matrix.shape)
    matrix = matrix[np.ix_(rows, columns)]
    shuffles = 40 if matrix.size < 1 << 16 else 8
    chance = np.array(
        [_spectrum(rng.permutation(matrix.ravel()).reshape(matrix.shape)) for _ in range(shuffles)]
    )
    ratios = _spectrum(matrix) / np.maximum(chance.mean(axis=0), 1e-300)
    allowed = np.maximum(
        1 + 7 * chance.std(axis=0) / np.maximum(chance.mean(axis=0), 1e-300), (1.05, 1.02)
    )
    return float(ratios.max()) if (ratios > allowed).any() else None


def doubt(
    tensor: Floats,
    model_fans: Collection[float],
    level: float,
    rng: np.random.Generator,
    *,
    spectral: bool,
) -> str | None:
    """Why the tensor does not look freshly drawn or computed, if it does not."""
    if not np.isfinite(tensor).all():
        return "holds NaN or infinite values"
    if sinusoids.is_table(tensor):
        return None
    if not (p := ks_p_value(tensor, model_fans, rng)) >= level:
        return f"fits no known initialisation (KS test, p = {p:.1g})"
    if spectral and tensor.ndim > 1 and (ratio := structure(tensor, rng)):
        return f"has the structure of trained weights (spectral ratio {ratio:.2f})"
    return None


def is_pattern(tensor: Floats) -> bool:
    """A fill, a count from 0, or a triangular or diagonal mask: these hold no information."""
    flat = tensor.ravel()
    if not len(flat) or (flat == flat[0]).all() or (flat == np.arange(len(flat))).all():
        return True
    if tensor.ndim < 2 or math.prod(tensor.shape[:-2]) != 1 or min(tensor.shape[-2:]) < 2:
        return False
    square = tensor.reshape(tensor.shape[-2:])
    side = np.subtract.outer(*map(np.arange, square.shape))
    return bool(
        (
            square == np.select([side > 0, side < 0], [square[1, 0], square[0, 1]], square[0, 0])
        ).all()
    )
