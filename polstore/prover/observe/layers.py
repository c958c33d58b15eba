"""Replaces the forward pass of three kinds of layer whose work on a GPU a recorder cannot see:
recurrent layers, DataParallel and SyncBatchNorm.

Their classes are patched, and not the model, which the loop may copy or pickle.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, Protocol
from unittest import mock

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from polstore.prover.alarms import say
from polstore.prover.ranks import is_synchronised
from polstore.recipe.kernels import switches
from polstore.torch_private import tree_map_only

Forward = Callable[..., Any]
_RECURRENT = (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu)


class Recorder(Protocol):
    """What the replaced layers need of the run's observer."""

    @property
    def is_tracing(self) -> bool: ...

    def mean_over_ranks(self, tensor: Tensor) -> Tensor: ...


class LayerByLayer(TorchFunctionMode):
    """A mode that runs a recurrent network one layer at a time, with torch's dropout in between.

    cuDNN's own dropout between layers has a state that is set up anew after each seed, which waits
    for the GPU.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func not in _RECURRENT:
            return func(*args, **kwargs or {})
        is_packed = isinstance(args[4], bool) and not isinstance(args[3], bool)
        values = args[0]
        sizes = args[1 : 1 + is_packed]
        hidden, weights, biased, count, rate, training, *rest = args[1 + is_packed :]
        if not (training and rate):
            return func(*args)
        states = [each.chunk(count) for each in (hidden if func is torch.lstm else [hidden])]
        share = len(weights) // count
        lasts = []
        for layer in range(count):
            if layer:
                values = torch.dropout(values, rate, True)
            own = [each[layer] for each in states] if func is torch.lstm else states[0][layer]
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "RNN module weights are not part")
                given = own, weights[layer * share :][:share], biased, 1, 0.0, training
                values, *last = func(values, *sizes, *given, *rest)
            lasts.append(last)
        return values, *map(torch.cat, zip(*lasts, strict=True))


def _recurrent(recorder: Recorder, forward: Forward, *args: Any, **kwargs: Any) -> Any:
    """Run a recurrent layer so that it can be recorded. A trace takes torch's own cells, since no
    other device could run cuDNN's."""
    with switches.without("cudnn_enabled") if recorder.is_tracing else LayerByLayer():
        return forward(*args, **kwargs)


def _on_one_device(_: Recorder, forward: Forward, module: Any, *args: Any, **kwargs: Any) -> Any:
    """Run a DataParallel module on its first device alone, since its replicas would run in threads
    of their own."""
    args, kwargs = tree_map_only(Tensor, lambda t: t.to(module.src_device_obj), (args, kwargs))
    return module.module(*args, **kwargs)


class _MeanOverRanks(torch.autograd.Function):
    """The mean of a tensor over all ranks, with a gradient."""

    @staticmethod
    def forward(context: Any, tensor: Tensor, recorder: Recorder) -> Tensor:
        context.recorder = recorder
        return recorder.mean_over_ranks(tensor)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return context.recorder.mean_over_ranks(gradient), None


def _synchronised(recorder: Recorder, forward: Forward, norm: Any, input: Tensor) -> Any:
    """Compute SyncBatchNorm so that the exchange between ranks becomes nodes of the trace."""
    if not (norm.training and recorder.is_tracing):
        return forward(norm, input)
    axes = [0, *range(2, input.dim())]
    shape = [-1] + [1] * (input.dim() - 2)
    wide = input.to(torch.promote_types(input.dtype, torch.float32))
    own_variance, own_mean = torch.var_mean(wide, axes, correction=0)
    own_count = torch.full_like(own_mean, input.numel() // len(own_mean))
    sums = torch.stack([own_count, own_count * own_mean])
    count, total = _MeanOverRanks.apply(sums, recorder)
    mean = total / count
    squares = own_count * (own_variance + (own_mean - mean).square())
    variance = _MeanOverRanks.apply(squares, recorder) / count
    if norm.track_running_stats:
        with torch.no_grad():
            seen = norm.num_batches_tracked.add_(1)
            share = 1 / seen.to(mean.dtype) if norm.momentum is None else norm.momentum
            everyone = count * torch.distributed.get_world_size()
            norm.running_mean.add_((mean - norm.running_mean) * share)
            norm.running_var.add_((variance * everyone / (everyone - 1) - norm.running_var) * share)
    scale = (variance + norm.eps).rsqrt() * (1 if norm.weight is None else norm.weight)
    shift = (0 if norm.bias is None else norm.bias) - mean * scale
    return torch.addcmul(shift.view(shape), wide, scale.view(shape)).to(input.dtype)


def _replacement_for(module: nn.Module) -> tuple[type, Forward] | None:
    """Return the class to patch for this module and its new forward pass, if it needs one."""
    if isinstance(module, nn.DataParallel) and module.device_ids:
        return nn.DataParallel, _on_one_device
    if is_synchronised(module):
        return nn.SyncBatchNorm, _synchronised
    for kind in (nn.LSTM, nn.GRU, nn.RNN):
        if isinstance(module, kind) and next(module.parameters()).is_cuda:
            return kind, _recurrent
    return None


def _patched(
    kind: Any, way: Forward, modules: set[nn.Module], recorder: Recorder
) -> AbstractContextManager[Any]:
    """Return a patch of the class `kind` under which only those `modules` run `way`."""
    original = kind.forward

    def forward(module: nn.Module, *args: Any, **kwargs: Any) -> Any:
        if module in modules:
            return way(recorder, original, module, *args, **kwargs)
        return original(module, *args, **kwargs)

    return mock.patch.object(kind, "forward", forward)


@contextmanager
def recordable(model: nn.Module, recorder: Recorder) -> Iterator[None]:
    """Inside the block, give the model's layers that cannot be recorded a forward pass that can."""
    ways: dict[tuple[type, Forward], set[nn.Module]] = {}
    for module in model.modules():
        if way := _replacement_for(module):
            ways.setdefault(way, set()).add(module)
        if isinstance(module, nn.DataParallel) and len(module.device_ids) > 1:
            say(
                "inside this block DataParallel uses only its first GPU. To train on several, use "
                "DistributedDataParallel."
            )
    with ExitStack() as stack:
        for (kind, instead), modules in ways.items():
            stack.enter_context(_patched(kind, instead, modules, recorder))
        yield
