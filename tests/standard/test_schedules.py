"""The schedules of torch and transformers are formulas, and none is with one step changed."""

import math
import random

import pytest
import torch
import transformers
from torch.optim import lr_scheduler as s

from polstore.standard.schedules import in_words


def of_transformers(name, **options):
    return lambda o, n: transformers.get_scheduler(name, o, n // 10, n, options or None)


def nanogpt(o, n):
    warm = n // 10
    end = n * 9 // 10

    def factor(step):
        if step < warm:
            return (step + 1) / (warm + 1)
        return 0.1 + 0.45 * (1 + math.cos(math.pi * min((step - warm) / (end - warm), 1)))

    return s.LambdaLR(o, factor)


def by_epoch(o, n):
    return s.LambdaLR(o, lambda step: (1 + math.cos(math.pi * (step // (n // 10)) / 10)) / 2)


def warmed(o, n):
    parts = [s.LinearLR(o, 0.01, total_iters=n // 10), s.CosineAnnealingLR(o, n - n // 10)]
    return s.SequentialLR(o, parts, [n // 10])


SCHEDULES = {
    "steps": lambda o, n: s.StepLR(o, n // 20, 0.9),
    "milestones": lambda o, n: s.MultiStepLR(o, [n // 2 + 1, n * 3 // 4]),
    "exponential": lambda o, n: s.ExponentialLR(o, 1 - 2 / n),
    "cosine": lambda o, n: s.CosineAnnealingLR(o, n, 0.001),
    "polynomial": lambda o, n: s.PolynomialLR(o, n, 2),
    "one cycle": lambda o, n: s.OneCycleLR(o, 0.1, n + 1),
    "restarts": lambda o, n: s.CosineAnnealingWarmRestarts(o, n // 4),
    "cyclic": lambda o, n: s.CyclicLR(o, 0.01, 0.1, n // 8),
    "warmed": warmed,
    "nanoGPT": nanogpt,
    "by epoch": by_epoch,
    **{name: of_transformers(name) for name in ("linear", "constant_with_warmup", "inverse_sqrt")},
    "warmed cosine": of_transformers("cosine"),
    "with a floor": of_transformers("cosine_with_min_lr", min_lr_rate=0.1),
    "stable": lambda o, n: transformers.get_wsd_schedule(o, n // 10, n // 5, n),
}


def rates(name, steps, setting="lr"):
    optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], 0.1, momentum=0.9)
    scheduler = SCHEDULES[name](optimizer, steps)
    found = []
    optimizer.step()
    for _ in range(steps):
        found.append(optimizer.param_groups[0][setting])
        scheduler.step()
    return found


@pytest.mark.slow(unless="-120")
@pytest.mark.parametrize("steps", [120, 40_000])
@pytest.mark.parametrize("name", SCHEDULES)
def test_a_schedule_is_a_formula_until_one_step_is_chosen(name, steps):
    values = rates(name, steps)
    assert in_words(values)
    for at in random.sample(range(1, steps - 1), 12):
        for factor in (0, 0.99, 1.01, 3):
            changed = values[at] * factor
            # A value that equals its neighbour's only moves a drop by a step.
            if min(abs(changed - each) for each in values[at - 1 : at + 2]) > 1e-6:
                assert not in_words([*values[:at], changed, *values[at + 1 :]]), (at, factor)


def test_the_words():
    assert in_words(rates("linear", 100)) == (
        "rises in a line from 0 to 0.1 over 10 steps, then falls in a line from 0.1 to 0.00111 "
        "over 89 steps"
    )
    assert in_words(rates("milestones", 100)) == (
        "begins at 0.1, then drops to 0.01 at step 51, 0.001 at step 75"
    )
    momentum = rates("one cycle", 100, "momentum")
    assert in_words(momentum) is None
    assert in_words(momentum, may_be_mirrored=True).startswith("falls along a cosine from 0.95")


def test_a_rate_that_only_ever_falls_may_still_be_chosen():
    assert not in_words(sorted((random.random() for _ in range(50)), reverse=True))
