"""The fast path equals the reference in every bit, and both are close to float64."""

import math
import os
from fractions import Fraction
from unittest import mock

import pytest
import torch
import torch.nn.functional as F
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from polstore import _native
from polstore.arithmetic import elementary, known_answers, primitives
from polstore.arithmetic.reference import Rates, Window

many = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 150)),
    deadline=None,
    suppress_health_check=[*HealthCheck],
)
ODDITIES = {
    "plain": [],
    "zeros": [0.0, -0.0],
    "denormals": [1e-45, -7e-42, 1.1e-38],
    "outliers": [1e9, -3e18],
    "huge": [3.4e38, -3.4e38],
    "infinities": [math.inf, -math.inf],
    "NaN": [math.nan],
}
FINITE = ("plain", "zeros", "denormals", "outliers")
sizes = st.sampled_from([0, 1, 1, 2, 3, 7, 8, 9, 16, 17, 33])


@st.composite
def tensors(draw, shape, kinds=(*ODDITIES,), scales=(1.0, 1.0, 0.0, 1e-20, 1e-41, 1e15)):
    """With gaps in memory, the axes in any order, and now and then one of them repeated."""
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    order = draw(st.permutations(range(len(shape))))
    gap = draw(st.sampled_from([1, 1, 3]))
    values = torch.randn([*(shape[axis] for axis in order), gap], generator=generator)
    values *= draw(st.sampled_from(scales))
    for odd in ODDITIES[draw(st.sampled_from(kinds))]:
        share = draw(st.sampled_from([0.003, 0.3]))
        values[torch.rand(values.shape, generator=generator) < share] = odd
    values = values[..., -1].permute([order.index(axis) for axis in range(len(shape))])
    return values[:1].expand(shape) if shape and not draw(st.integers(0, 7)) else values


def bits(tensor):
    return tensor.masked_fill(tensor.isnan(), math.nan).view(torch.int32)


def both(function, *args, **options):
    """What both paths give, the fast one on one thread and on three."""
    with mock.patch.dict(os.environ, {primitives.REFERENCE: "1"}):
        slow = function(*args, **options)
    for threads in (1, 3):
        with mock.patch("polstore.arithmetic.fast._threads", lambda count=threads: count):
            assert bits(function(*args, **options)).equal(bits(slow))
    return slow


def assert_near(found, exact, slack):
    fits = exact.abs() + slack < 3e38
    assert ((found - exact).abs() <= slack + 1e-6 * exact.abs() + 1e-44)[fits].all()


def largest(tensor):
    return max(float(tensor.abs().max()), 2.0**-126) if tensor.numel() else 0.0


@many
@given(st.data(), st.integers(0, 3), sizes, st.sampled_from([0, 1, 5, 255, 256, 257, 600]), sizes)
def test_products(data, stack, rows, terms, columns):
    left, right = (data.draw(tensors([stack, *s])) for s in ((rows, terms), (terms, columns)))
    start = data.draw(st.none() | tensors([columns], FINITE))
    found = both(primitives.product, left, right, start)
    if left.isfinite().all() and right.isfinite().all() and start is None:
        slack = terms * largest(left) * largest(right) * 2.0**-20
        # The total is float32 after each block, so it has to fit there as it does at the end.
        fits = torch.ones_like(found, dtype=torch.bool)
        for end in range(256, terms, 256):
            fits &= (left[..., :end].double() @ right[:, :end].double()).abs() + slack < 3e38
        assert_near(found[fits], (left.double() @ right.double())[fits], slack)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("place", "expected"), [(255, 2.0**127), (256, math.inf)])
def test_a_product_overflows_between_blocks_and_never_within_one(sign, place, expected):
    left = torch.zeros(1, 1, 300)
    left[0, 0, [0, 1, place]] = torch.tensor([1.0, 1.0, -1.0]) * sign * 2.0**127
    assert both(primitives.product, left, torch.ones(1, 300, 1)) == sign * expected


@pytest.mark.parametrize("turned", [(0, 0), (0, 1), (1, 0)])
def test_a_product_of_many_jobs_is_nearly_as_accurate_as_torchs(turned):
    left, right = (torch.randn(2, 700, 700) for _ in turned)
    left, right = (x.mT if turn else x for x, turn in zip((left, right), turned, strict=True))
    exact = left.double() @ right.double()
    assert (both(primitives.product, left, right) - exact).norm() < 1e-6 * exact.norm()


def test_a_huge_value_costs_bits_only_in_its_own_row_and_block():
    left = torch.randn(1, 2, 512)
    right = torch.randn(1, 512, 3)
    left[0, 0, 0] = 1e30
    right[0, :256] = 0
    exact = left.double() @ right.double()
    assert torch.allclose(both(primitives.product, left, right).double(), exact, atol=1e-4)


@many
@given(st.data(), st.lists(sizes | st.just(300), max_size=3), st.booleans())
def test_sums(data, shape, has_factors):
    assume(math.prod(shape) < 200_000)
    axes = data.draw(st.lists(st.integers(0, len(shape) - 1), unique=True)) if shape else []
    values = data.draw(tensors(shape))
    factors = data.draw(tensors(shape)) if has_factors else None
    found = both(primitives.total, values, axes, times=factors)
    terms = values if factors is None else values * factors
    exact = terms.double().sum(axes)
    is_finite = exact.isfinite()
    assert bits(found[~is_finite]).equal(bits(exact[~is_finite].float()))
    slack = terms.numel() * largest(terms.nan_to_num(0, 0, 0)) * 2.0**-34
    assert_near(found[is_finite], exact[is_finite], slack)


@many
@given(st.data(), st.sampled_from(sorted(elementary.FUNCTIONS)), st.lists(sizes, max_size=3))
def test_functions(data, name, shape):
    values = data.draw(tensors(shape, scales=(1.0, 0.3, 30.0, 1e-20, 1e-41, 1e15)))
    found = both(primitives.apply, name, values)
    exact = getattr(torch, name)(values.double())
    assert found.stride() == torch.empty_like(values).stride()
    if name in ("sin", "cos"):
        found, exact = (each[~(values.abs() > 1e6)] for each in (found, exact))
    slack = {"sin": 1e-9, "cos": 1e-9}.get(name, 2e-45)
    share = 2e-4 if name == "erfinv" else 1.3e-7
    torch.testing.assert_close(found, exact.float(), rtol=share, atol=slack, equal_nan=True)


@pytest.mark.parametrize("name", sorted(elementary.FUNCTIONS))
def test_functions_agree_over_the_whole_range_of_floats(name):
    both(primitives.apply, name, torch.arange(-(2**31), 2**31, 16_411).int().view(torch.float32))


@st.composite
def convolutions(draw):
    pairs = [st.tuples(*[st.integers(*each)] * 2) for each in ((1, 4), (1, 3), (0, 3), (1, 4))]
    window = Window(*map(draw, pairs), groups := draw(st.integers(1, 3)))
    inputs, outputs = (draw(st.sampled_from([1, 2, 9, 17])) for _ in range(2))
    plane = draw(st.tuples(st.integers(1, 12), st.integers(1, 12)) | st.just((27, 31)))
    assume(min(window.outputs(plane)) > 0)
    count = draw(st.integers(0, 5))
    kinds = draw(st.sampled_from([FINITE, FINITE, (*ODDITIES,)]))
    shapes = (
        (count, groups * inputs, *plane),
        (groups * outputs, inputs, *window.taps),
        (count, groups * outputs, *window.outputs(plane)),
    )
    return window, *(draw(tensors(shape, kinds)) for shape in shapes)


@many
@given(convolutions())
def test_convolutions(drawn):
    window, images, weights, gradients = drawn
    found = (
        both(primitives.convolve, images, weights, window),
        both(primitives.convolve_to_input, gradients, weights, window, images.shape),
        both(primitives.convolve_to_weights, images, gradients, window, weights.shape),
    )
    if all(largest(each) < 1e20 for each in drawn[1:]):
        wide = [each.double().requires_grad_() for each in (images, weights)]
        out = F.conv2d(*wide, None, window.stride, window.padding, window.dilation, window.groups)
        exact = out, *torch.autograd.grad(out, wide, gradients.double())
        factors = (images, weights), (gradients, weights), (images, gradients)
        terms = weights[0].numel(), weights[:, 0].numel(), gradients[:, 0].numel()
        for ours, theirs, (a, b), count in zip(found, exact, factors, terms, strict=True):
            assert_near(ours, theirs.detach(), count * largest(a) * largest(b) * 2.0**-19 + 1e-44)


@many
@given(st.data(), st.lists(sizes, max_size=2))
def test_adam(data, shape):
    state = [data.draw(tensors(shape)) for _ in range(4)]

    def step():
        copies = [each.clone() for each in state]
        primitives.adam_step(copies, Rates(0.999, 0.1, 0.999, 0.001, 3.1, 1e-8, 0.01))
        return torch.stack(copies)

    both(step)


def test_values_that_lie_at_an_odd_byte_as_in_a_mapped_file():
    values = torch.randn(1, 9, 9)
    odd = torch.frombuffer(
        bytearray(1) + values.numpy().tobytes(), dtype=torch.float32, offset=1
    ).view(1, 9, 9)
    assert both(primitives.product, odd, odd).equal(primitives.product(values, values))
    assert both(primitives.total, odd) == primitives.total(values)


def test_draws_are_uniform_and_independent():
    from scipy import stats

    first, second = (
        both(primitives.uniform, key, [300_000], torch.device("cpu")) for key in (0, 1)
    )
    assert stats.kstest(first, "uniform").pvalue > 0.001
    assert torch.stack([first, second, first.roll(1)]).corrcoef().triu(1).abs().max() < 0.01


def test_the_fast_path_is_the_one_that_runs_unless_it_is_switched_off(monkeypatch):
    monkeypatch.setattr(_native, "multiply", spy := mock.Mock())
    primitives.product(*torch.ones(2, 1, 2, 2))
    monkeypatch.setenv(primitives.REFERENCE, "1")
    primitives.product(*torch.ones(2, 1, 2, 2))
    assert spy.call_count == 1


def on_grid(values, bits):
    """As docs/portable.md says it, in whole numbers."""
    exponent = max(math.frexp(max(map(abs, values)))[1], -125)
    unit = Fraction(2) ** (exponent - bits)
    return [round(Fraction(value) / unit) * unit for value in values]


def test_a_second_implementation_from_the_docs_gives_the_same_bits():
    left, right = (torch.randn(600) * torch.randn(600).mul(3).exp() for _ in range(2))
    result = torch.zeros(())
    for a, b in zip(left.split(256), right.split(256), strict=True):
        pairs = zip(on_grid(a.tolist(), 22), on_grid(b.tolist(), 22), strict=True)
        result = (result.double() + float(sum(x * y for x, y in pairs))).float()
    assert both(primitives.product, left.view(1, 1, -1), right.view(1, -1, 1)) == result
    assert both(primitives.total, left) == torch.tensor(float(sum(on_grid(left.tolist(), 43))))


@pytest.mark.parametrize("setting", [{}, {primitives.REFERENCE: "1"}])
def test_this_machine_knows_the_answers_and_not_while_it_flushes_denormals(setting):
    with mock.patch.dict(os.environ, setting):
        assert known_answers.failure(torch.device("cpu")) is None
        try:
            torch.set_flush_denormal(True)
            assert "flushes denormal" in known_answers.failure(torch.device("cpu"))
        finally:
            torch.set_flush_denormal(False)
    assert "needs float64" in known_answers.failure(torch.device("mps"))
