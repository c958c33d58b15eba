"""What `portable=True` asks of a run before it begins, and sets for the length of its block."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from polstore import arithmetic
from polstore.arithmetic import fast, optimizers
from polstore.errors import Inconclusive, NotReplayable, UsageError
from polstore.proof import documents as d
from polstore.prover.patching import patch
from polstore.prover.trained import Trained
from polstore.recipe.kernels import portable, switches


def _require_fit(trained: Trained, described: Sequence[d.Optimizer]) -> None:
    """Raise unless the run is traced, trains in float32, and is on a device that computes portable
    arithmetic correctly."""
    if not trained.may_trace:
        raise UsageError(
            "portable=True traces the run, which capture=False and sharded models rule out. Leave "
            "one or the other out."
        )
    groups = [group for optimizer in described for group in optimizer.groups]
    for name in sorted({name for group in groups for name in group.parameters}):
        if (dtype := trained.model.parameters[name].dtype) != torch.float32:
            raise NotReplayable(
                f"portable arithmetic trains in float32, and {name} is {dtype}. Convert the model "
                "with .float(), or leave out portable=True."
            )
    try:
        portable.require_able(arithmetic.VERSION, trained.model.device)
    except Inconclusive as problem:
        raise NotReplayable(str(problem)) from None


@contextmanager
def portably(trained: Trained, described: Sequence[d.Optimizer]) -> Iterator[None]:
    """Set torch up for portable arithmetic until the block ends, or raise if the run is unfit.

    The tracer computes the loop's operators. This does the rest: it aligns the weights in memory,
    switches fused kernels off, and replaces the updates of torch's optimizers.
    """
    _require_fit(trained, described)
    for weights in trained.model.parameters.values():
        if weights.layout == torch.strided and not fast.is_aligned(weights):
            weights.data = weights.data.clone()
    with ExitStack() as stack:
        # Torch then builds attention and recurrent layers from operators that have a definition.
        stack.enter_context(switches.without("cudnn_enabled", "mkldnn_enabled"))
        stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        for optimizer, said in zip(trained.optimizers, described, strict=True):
            if not said.traced:
                patch(stack, optimizer, optimizers.METHOD, optimizers.replacement(optimizer))
        yield
