"""The schedulers of torch and transformers, each as a function of an optimizer and a length."""

import math

from torch.optim import lr_scheduler as lr
from torch.optim.swa_utils import SWALR


def _peak(optimizer):
    return [group["lr"] for group in optimizer.param_groups]


def _cyclic(mode, **more):
    def make(o, n):
        low = [rate / 10 for rate in _peak(o)]
        return lr.CyclicLR(o, low, _peak(o), n // 13, n // 17, mode=mode, **more)

    return make


def _named(name, **more):
    def make(o, n):
        from transformers import get_scheduler

        own = {"num_decay_steps": n // 3} if name == "warmup_stable_decay" else {}
        return get_scheduler(name, o, n // 10, n, own | more)

    return make


SCHEDULES = {
    "StepLR": lambda o, n: lr.StepLR(o, n // 30, 0.9),
    "MultiStepLR": lambda o, n: lr.MultiStepLR(o, [n // 3, n // 2, n - 7], 0.3),
    "ConstantLR": lambda o, n: lr.ConstantLR(o, total_iters=n // 4),
    "LinearLR": lambda o, n: lr.LinearLR(o, 1.0, 0.0, n),
    "ExponentialLR": lambda o, n: lr.ExponentialLR(o, 1 - 5 / n),
    "MultiplicativeLR": lambda o, n: lr.MultiplicativeLR(o, lambda _: 0.97),
    "PolynomialLR": lambda o, n: lr.PolynomialLR(o, n, 0.9),
    "PolynomialLR, steep": lambda o, n: lr.PolynomialLR(o, n - 9, 3),
    "CosineAnnealingLR": lambda o, n: lr.CosineAnnealingLR(o, n),
    "CosineAnnealingLR, periodic": lambda o, n: lr.CosineAnnealingLR(o, n // 7, 1e-6),
    "WarmRestarts": lambda o, n: lr.CosineAnnealingWarmRestarts(o, 10, eta_min=1e-6),
    "WarmRestarts, doubling": lambda o, n: lr.CosineAnnealingWarmRestarts(o, 5, 2),
    "CyclicLR": _cyclic("triangular"),
    "CyclicLR, halving": _cyclic("triangular2"),
    "CyclicLR, exp_range": _cyclic("exp_range", gamma=0.9995),
    "OneCycleLR": lambda o, n: lr.OneCycleLR(o, _peak(o), n + 1),
    "OneCycleLR, linear": lambda o, n: lr.OneCycleLR(
        o, _peak(o), n + 1, anneal_strategy="linear", three_phase=True
    ),
    "SequentialLR": lambda o, n: lr.SequentialLR(
        o, [lr.LinearLR(o, 0.01, total_iters=n // 9), lr.CosineAnnealingLR(o, n)], [n // 9]
    ),
    "ChainedScheduler": lambda o, n: lr.ChainedScheduler(
        [lr.LinearLR(o, total_iters=n // 4), lr.CosineAnnealingLR(o, n), lr.ExponentialLR(o, 0.999)]
    ),
    "LambdaLR, Noam": lambda o, n: lr.LambdaLR(o, lambda t: min((t + 1) ** -0.5, (t + 1) / 90)),
    "LambdaLR, logarithmic": lambda o, n: lr.LambdaLR(o, lambda t: 1 / math.log(t + 3)),
    "SWALR": lambda o, n: SWALR(o, 1e-4, n // 2),
    "linear": _named("linear"),
    "cosine": _named("cosine"),
    "cosine_with_restarts": _named("cosine_with_restarts", num_cycles=6),
    "polynomial": _named("polynomial", power=1.5),
    "constant": _named("constant"),
    "constant_with_warmup": _named("constant_with_warmup"),
    "inverse_sqrt": _named("inverse_sqrt"),
    "cosine_with_min_lr": _named("cosine_with_min_lr", min_lr_rate=0.1),
    "cosine_warmup_with_min_lr": _named("cosine_warmup_with_min_lr", min_lr_rate=0.1),
    "warmup_stable_decay": _named("warmup_stable_decay"),
    "warmup_stable_decay, 1-sqrt": _named(
        "warmup_stable_decay", warmup_type="1-sqrt", decay_type="1-sqrt", min_lr_ratio=0.1
    ),
}
