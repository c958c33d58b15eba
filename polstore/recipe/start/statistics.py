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

# The most values that the KS test looks at.
_SAMPLE = 100_000
# The most rows and columns whose spectrum is computed.
_SIDE = 1024
# Squares of the usual gains: torch's default, linear, SELU, ReLU, leaky ReLUs and tanh.
_GAINS = (1 / 3, 1, 9 / 16, 2, 2 / 1.0001, 2 / 1.04, 25 / 9)
# Fixed scales in common use. GPT-2 divides 0.02 by the root of twice its depth.
_SCALES = (1, 0.5, 0.2, 0.1, 0.08, 0.05, 0.03, 0.02, 0.01, 0.005, 0.001, 1e-6)
_SCALES_BY_DEPTH = tuple(0.02 / math.sqrt(2 * depth) for depth in range(1, 49))
# The standard deviation of a standard normal distribution that is cut off at -2 and 2.
_TRUNCATED_STD = 0.8796256610342398


def fans(shape: tuple[int, ...]) -> set[float]:
    """Return the sizes that Xavier, Kaiming, orthogonal and recurrent schemes scale a tensor by."""
    field = math.prod(shape[2:])
    inputs = shape[1] * field
    outputs = shape[0] * field
    return {inputs, outputs, (inputs + outputs) / 2, shape[0], shape[0] / 3, shape[0] / 4}


def _schemes(values: Floats, sizes: Collection[float]) -> Iterator[Cdf]:
    """Yield the CDFs of the known initialisations whose scale is nearest to that of the values."""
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
    """Return a matrix without its only row of zeros, which may be an embedding's padding. Any other
    tensor is returned as it is."""
    if tensor.ndim == 2 and len(tensor) > 2:
        is_zero = ~tensor.any(axis=1)
        if is_zero.sum() == 1:
            return np.delete(tensor, is_zero.argmax(), axis=0)
    return tensor


def ks_p_value(tensor: Floats, model_fans: Collection[float], rng: np.random.Generator) -> float:
    """Return the p-value of a Kolmogorov-Smirnov test against the best-fitting known scheme.

    A vector, such as a bias, may be scaled by any of `model_fans`, the `fans` of the model's other
    tensors.
    """
    values = _without_padding(tensor).ravel()
    if len(values) > _SAMPLE:
        values = rng.choice(values, _SAMPLE, replace=False)
    values = np.sort(values)
    sizes = fans(tensor.shape) if tensor.ndim > 1 else {*model_fans, len(values)}
    below = np.arange(len(values)) / len(values)
    gaps = (cdf(values) - below for cdf in _schemes(values, sizes))
    distance = min(max(gap.max(), 1 / len(values) - gap.min()) for gap in gaps)
    return float(scipy.stats.kstwo.sf(distance, len(values)))


def _spectrum(matrix: NDArray[np.float32]) -> tuple[float, float]:
    """Return the largest singular value, and the 4-norm of all singular values."""
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    squares = np.linalg.eigvalsh(gram).astype(np.float64)
    return math.sqrt(max(squares[-1], 0)), float(np.sum(squares**2) ** 0.25)


def structure(tensor: Floats, rng: np.random.Generator) -> float | None:
    """Return how much more a matrix's top singular values stand out than those of shuffles of its
    values, or None if no more than chance allows.

    Random values put in a trained model's order pass the KS test, and fail here. The fourth moment
    catches a forger who flattens only the very top.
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
    typical = np.maximum(chance.mean(axis=0), 1e-300)
    ratios = _spectrum(matrix) / typical
    allowed = np.maximum(1 + 7 * chance.std(axis=0) / typical, (1.05, 1.02))
    return float(ratios.max()) if (ratios > allowed).any() else None


def doubt(
    tensor: Floats,
    model_fans: Collection[float],
    level: float,
    rng: np.random.Generator,
    *,
    spectral: bool,
) -> str | None:
    """Return in words why the tensor does not look freshly drawn or computed, or None if it does.

    `level` is the least accepted p-value. With `spectral`, a matrix's `structure` is tested too.
    """
    if not np.isfinite(tensor).all():
        return "holds NaN or infinite values"
    if sinusoids.is_table(tensor):
        return None
    p = ks_p_value(tensor, model_fans, rng)
    if not p >= level:  # Negated, so that a NaN fails.
        return f"fits no known initialisation (KS test, p = {p:.1g})"
    if spectral and tensor.ndim > 1 and (ratio := structure(tensor, rng)):
        return f"has the structure of trained weights (spectral ratio {ratio:.2f})"
    return None


def is_pattern(tensor: Floats) -> bool:
    """Whether the tensor is a fill, a count from 0, or a triangular or diagonal mask. Such a tensor
    holds no information."""
    flat = tensor.ravel()
    if not len(flat) or (flat == flat[0]).all() or (flat == np.arange(len(flat))).all():
        return True
    if tensor.ndim < 2 or math.prod(tensor.shape[:-2]) != 1 or min(tensor.shape[-2:]) < 2:
        return False
    square = tensor.reshape(tensor.shape[-2:])
    below_diagonal = np.subtract.outer(*map(np.arange, square.shape))
    triangles = [below_diagonal > 0, below_diagonal < 0]
    mask = np.select(triangles, [square[1, 0], square[0, 1]], square[0, 0])
    return bool((square == mask).all())
