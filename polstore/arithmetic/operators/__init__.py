"""The definitions of torch's operators. Each takes the arguments of the ATen operator, and is
written with the primitives and with operations that round once."""

from polstore.arithmetic.operators import (
    activations,
    draws,
    elementwise,
    losses,
    moving,
    norms,
    pooling,
    products,
    reductions,
    resizing,
    scattering,
)
from polstore.arithmetic.operators.registry import DEFINED

__all__ = [
    "DEFINED",
    "activations",
    "draws",
    "elementwise",
    "losses",
    "moving",
    "norms",
    "pooling",
    "products",
    "reductions",
    "resizing",
    "scattering",
]
