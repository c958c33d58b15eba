"""A schedule costs its formula, and free choices cost what they carry."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from polstore.freedom import code, rules
from polstore.judge.budget import NUMBERS
from polstore.judge.description.bits import Bits
from polstore.judge.description.rules import Scaler, claimed_overflows
from tests.freedom.decoding import series_bits
from tests.freedom.schedules import SCHEDULES

pytestmark = pytest.mark.filterwarnings("ignore:Detected call of")
FLOOR = NUMBERS.floor
RANDOM = np.random.default_rng(0).random(2000)


def settings(name, steps):
    """The rates and the momenta of six groups, with layer-wise decay."""
    groups = [{"params": [torch.zeros(1)], "lr": 0.03 * 0.8**layer} for layer in range(6)]
    optimizer = torch.optim.SGD(groups, momentum=0.9)
    rows = []
    schedule = SCHEDULES[name](optimizer, steps)
    for _ in range(steps):
        rows.append([[group["lr"], group["momentum"]] for group in optimizer.param_groups])
        schedule.step()
    return np.moveaxis(np.array(rows), 2, 0)


@pytest.mark.slow(unless="^StepLR|OneCycle|with_restarts")
@pytest.mark.parametrize("name", SCHEDULES)
def test_a_scheduler_leaves_a_quarter_of_the_least_budget_at_every_step_or_epoch(name):
    each_epoch = [np.repeat(table, 47, axis=0) for table in settings(name, 90)]
    for tables in (settings(name, 2500), each_epoch):
        assert series_bits(*tables) < 0.75 * FLOOR


@pytest.mark.slow(unless="^numbers|wobble|last bits")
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
    assert series_bits(series) >= carried * len(series)


def test_what_hides_within_the_rounding_is_not_decoded_and_cannot_be_blown_up_for_free():
    hidden = 1 + 1e-13 * RANDOM
    assert series_bits(hidden) < 100 < 5 * len(RANDOM) < series_bits(hidden, is_exact=True)
    blown_up = 1e12 * (hidden - 1) + 1
    assert series_bits([*hidden, *blown_up]) > 8 * len(RANDOM)
    assert series_bits(np.stack([hidden, blown_up], 1)) > 8 * len(RANDOM)
    assert series_bits(hidden, blown_up) > 8 * len(RANDOM)


def test_the_last_bit_counts_in_numbers_that_a_recipe_could_magnify():
    ramp = np.linspace(1, 2, 2000, dtype=np.float32)
    marked = np.where(RANDOM < 0.5, np.nextafter(ramp, np.float32(3)), ramp)
    assert series_bits(ramp) < FLOOR / 2
    assert series_bits(marked) > len(RANDOM)


def test_a_hundred_layers_share_one_schedule_and_so_do_a_hundred_thousand_steps():
    times = np.arange(100_000)
    schedule = np.minimum(times / 2000, (1 + np.cos(np.pi * (times - 2000) / 98_000)) / 2)
    assert series_bits(3e-4 * schedule) < 300
    assert series_bits(np.outer(3e-4 * schedule[::50], 0.9 ** (np.arange(200) // 2))) < 400


def test_adams_corrections_of_a_schedule_cost_their_few_numbers():
    steps = np.arange(2, 3000)
    schedule = 1e-3 * (1 + np.cos(np.pi * steps / 3000)) / 2
    assert series_bits(schedule * np.sqrt(1 - 0.999**steps) / (1 - 0.9**steps)) < 300


def test_a_scale_has_a_rule_only_if_it_follows_the_overflows_and_one_interval_of_growth():
    scales = np.array([8.0, 4, 4, 4, 8, 8, 4, 4, 4, 8, 8, 8, 16])
    written = code.spell(rules.scaler(scales))
    decoded = Scaler.read(Bits(code.to_bytes(written), {}))
    assert len(written) < 64 and (decoded.scales(claimed_overflows(scales)) == scales).all()
    assert rules.scaler(np.append(scales, 32)) is None
    assert rules.scaler(np.append(scales, [16] * 4)) is None


VALUES = st.floats(allow_nan=False, allow_infinity=False) | st.sampled_from([0.0, -0.0, 1.0, 0.1])


@examples(max_examples=150, derandomize=True, database=None, deadline=None)
@given(st.lists(VALUES, min_size=1, max_size=8), st.lists(st.integers(0, 7), max_size=30))
def test_any_series_decodes_in_every_bit(values, picks):
    series = [*values, *(values[pick % len(values)] for pick in picks)]
    assert series_bits(series, is_exact=True) < 65 * len(series) + 16
