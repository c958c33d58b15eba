"""A schedule costs its formula, and free choices cost what they carry."""

import numpy as np
import pytest
import torch

from polstore.freedom import derived
from polstore.freedom.budget import NUMBERS
from polstore.freedom.series import Describer
from tests.freedom.schedules import SCHEDULES

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")
FLOOR = NUMBERS[1]
RANDOM = np.random.default_rng(0).random(2000)


def settings(name, steps):
    """The rates and the momenta of six groups, with layer-wise decay."""
    groups = [{"params": [torch.zeros(1)], "lr": 0.03 * 0.8**layer} for layer in range(6)]
    optimizer, rows = torch.optim.SGD(groups, momentum=0.9), []
    schedule = SCHEDULES[name](optimizer, steps)
    for _ in range(steps):
        rows.append([[group["lr"], group["momentum"]] for group in optimizer.param_groups])
        schedule.step()
    return np.moveaxis(np.array(rows), 2, 0)


@pytest.mark.parametrize("name", SCHEDULES)
def test_a_scheduler_leaves_a_quarter_of_the_least_budget_at_every_step_or_epoch(name):
    each_epoch = [np.repeat(table, 47, axis=0) for table in settings(name, 90)]
    for tables in (settings(name, 2500), each_epoch):
        assert sum(Describer().table_bits(table) for table in tables) < 0.75 * FLOOR


@pytest.mark.parametrize(
    ("series", "carried"),
    [
        (RANDOM, 20),
        (np.sign(RANDOM - 0.5), 0.99),
        (np.cos(np.arange(2000) / 700) * (1 + 1e-4 * RANDOM), 5),
        (np.cos(np.arange(2000) / 3000) * (1 + 2.0**-23 * (RANDOM < 0.5)), 0.99),
        (np.repeat(RANDOM[:200], 10), 2),
        (np.where(RANDOM < 0.5, 0, 1e-30), 0.99),
    ],
    ids=[
        "numbers",
        "signs",
        "a wobble on a cosine",
        "last bits",
        "held numbers",
        "tiny numbers or none",
    ],
)
def test_free_choices_cost_at_least_the_bits_that_each_carries(series, carried):
    assert Describer().setting_bits(series) >= carried * len(series)


def test_what_hides_within_the_rounding_cannot_be_blown_up_for_free():
    hidden = 1 + 1e-7 * RANDOM
    assert Describer().describe(hidden).bits < 100
    assert Describer().describe([*hidden, *(1e6 * (hidden - 1) + 1)]).bits > 10 * len(RANDOM)
    assert Describer().table_bits(np.stack([hidden, 1e6 * (hidden - 1) + 1], 1)) > 10 * len(RANDOM)


def test_the_last_bit_counts_in_numbers_that_a_recipe_could_magnify():
    ramp = np.linspace(1, 2, 2000, dtype=np.float32)
    marked = np.where(RANDOM < 0.5, np.nextafter(ramp, np.float32(3)), ramp)
    assert Describer().exact_bits(ramp, "float32") < FLOOR / 2
    assert Describer().exact_bits(marked, "float32") > len(RANDOM)


def test_a_scale_is_free_only_if_it_follows_the_overflows_and_one_interval_of_growth():
    scales = [8.0, 4, 4, 4, 8, 8, 4, 4, 4, 8, 8, 8, 16]
    overflowed = {step: step in (0, 5) for step in range(12)}
    assert derived.scaler_bits(scales, overflowed) < 64
    assert derived.scaler_bits(scales, overflowed | {5: False}) == np.inf
    assert derived.scaler_bits([*scales, 32], overflowed) == np.inf
    assert derived.scaler_bits([*scales, 16, 16, 16, 16], overflowed) == np.inf
