"""A step as the training thread notes it. Its numbers may still be on a GPU, so they are read
later, when the background turns it into a log."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from polstore.proof import documents as d
from polstore.prover.loading.position import Hint, Made
from polstore.replay.checksums import Sums
from polstore.store.arrays import Array


@dataclass(eq=False, slots=True)
class LivePass:
    """A forward pass and its backward pass, if any."""

    # Known before it runs. `inputs` are copies of the batch, dropped once `batch` is set.
    turn: int
    inputs: list[Tensor]
    hints: tuple[Hint, ...]
    reduces: bool
    # Known after the forward pass.
    graph: int = 0
    loss: Tensor | float = math.nan
    changed_buffers: bool = False
    # What the loss was multiplied by in the backward pass.
    factor: Tensor | None = None
    # Set by the background, once the inputs are stored.
    batch: d.Batch | None = None
    made: Made | None = None


@dataclass(eq=False, slots=True)
class LiveFeed:
    """A batch for a trace. `inputs` are copies, dropped once the background has set `batch`."""

    inputs: list[Tensor]
    hints: tuple[Hint, ...] = ()
    batch: d.Batch | None = None
    made: Made | None = None
    # Whether it has been handed to the background.
    is_queued: bool = False


@dataclass(eq=False, slots=True)
class Captured:
    """A copy of a tensor that a step read and did not make.

    `is_weight` says that it is another model's parameter.
    """

    value: Tensor | None
    is_weight: bool = False
    is_constant: bool = False
    # Whether a script had it before its first step.
    was_held: bool = False
    # In how many steps it has been read.
    steps: int = 0
    last_step: int = -1
    # Set by the background for a constant, once it is stored.
    array: Array | None = None

    @property
    def tensor(self) -> Tensor:
        assert self.value is not None, "only a stored constant lets go of its copy"
        return self.value


class Row(NamedTuple):
    """What sets one traced step apart from others with the same nodes.

    `numbers` are the nodes' numeric arguments, in order. `facts` has, by node, the shapes that came
    from data and the values that the loop read. `flips` are the calls of torch.flip that followed
    such a read, each as the node that read, the node flipped, and the axes. In a run's first steps,
    `lines` says where the user's code made each node that has numbers.
    """

    numbers: tuple[Any, ...]
    facts: dict[int, Any]
    flips: frozenset[tuple[int, int, tuple[int, ...]]]
    lines: dict[int, str]


@dataclass(eq=False, slots=True)
class LiveTrace:
    """A traced step's nodes (`form`) and numbers (`row`), before the background makes a graph of
    them.

    `sources` says for each captured tensor how the trace gets it: by a node of a graph, or as a
    constant.
    """

    form: Any
    row: Row
    sources: list[d.Node | Captured]
    losses: list[Tensor]
    turn: int
    stream: int
    flops: int


class LiveUpdate(NamedTuple):
    """One optimizer's step, with the settings of each of its groups."""

    optimizer: int
    settings: list[dict[str, Any]]


@dataclass(eq=False)
class LiveStep:
    """The operations of one training step, in order."""

    operations: list[LivePass | LiveFeed | LiveTrace | LiveUpdate | d.Unscale | d.Clip] = field(
        default_factory=list
    )
    # The positions of the tensors whose gradients began as zeros, and not as None.
    zeroed: Sequence[int] = ()
    scale: Tensor | None = None
    epoch: int | None = None
    # How many forward passes it has had. Each takes its seed from its turn.
    turns: int = 0
    # Why its trace could not be written, if so.
    problem: str | None = None
    # The checksums of the state after the step, if the run keeps any.
    sums: Sums | None = None

    @property
    def fed(self) -> list[LivePass | LiveFeed]:
        """The operations that have a batch."""
        return [op for op in self.operations if isinstance(op, LivePass | LiveFeed)]
