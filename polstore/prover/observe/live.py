"""A step as the training thread notes it. Its numbers may still be on a GPU, so they are read
later, when the background turns it into a log."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from polstore.proof import documents as d


@dataclass(eq=False, slots=True)
class LivePass:
    """A forward pass and its backward pass, if any."""

    # Known before it runs. `inputs` are copies of the batch, dropped once `batch` is set.
    turn: int
    inputs: list[Tensor]
    hints: tuple[Any, ...]
    reduces: bool
    # Known after the forward pass.
    graph: int = 0
    loss: Tensor | float = math.nan
    changed_buffers: bool = False
    # What the loss was multiplied by in the backward pass.
    factor: Tensor | None = None
    # Set by the background, once the inputs are stored.
    batch: d.Batch | None = None


class LiveUpdate(NamedTuple):
    """One optimizer's step, with the settings of each of its groups."""

    optimizer: int
    settings: list[dict[str, Any]]


@dataclass(eq=False)
class LiveStep:
    operations: list[LivePass | LiveUpdate | d.Unscale | d.Clip] = field(default_factory=list)
    # The positions of the tensors whose gradients began as zeros, and not as None.
    zeroed: Sequence[int] = ()
    scale: Tensor | None = None
    epoch: int | None = None
    # How many forward passes it has had. Each takes its seed from its turn.
    turns: int = 0
