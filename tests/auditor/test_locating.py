"""A flipped bit is located to its step, by a replay and between two runs."""

import pytest
import torch
import torch.nn.functional as F

import polstore
from polstore.recipe.state.tensors import memory_of
from tests.models import convnet, digits, mlp
from tests.standard.runs import record

WEIGHT = "model/3.weight"


def flip(tensor, bit):
    """As faulty memory would, behind torch's back."""
    memory_of(tensor)[4 * 21 + bit // 8] ^= 1 << bit % 8


def faulty(part, step, bit, **options):
    def before(model, optimizer, number):
        if number + 1 == step and part == "gradient":
            flip(model[3].weight.grad, bit)

    def after(model, optimizer, number):
        if number + 1 == step and part != "gradient":
            weight = model[3].weight
            flip(weight if part == "weight" else optimizer.state[weight][part], bit)

    torch.manual_seed(0)
    adam = {"optimizer": lambda model: torch.optim.Adam(model.parameters(), 0.01)}
    return record(before_update=before, after_update=after, self_check=False, **adam, **options)


def differing(report):
    return [each for each in report.intervals if not each.exact]


@pytest.mark.slow(unless="^6-")
@pytest.mark.parametrize(
    ("part", "bit", "tensor", "looks"),
    [
        ("weight", 0, WEIGHT, "bit 0 of one value of 3.weight flipped"),
        ("weight", 22, WEIGHT, "bit 22 of one value of 3.weight flipped"),
        ("exp_avg", 12, "optimizer/0/3.weight/exp_avg", "bit 12 of one value"),
        ("exp_avg_sq", 3, "optimizer/0/3.weight/exp_avg_sq", "bit 3 of one value"),
        ("gradient", 20, "optimizer/0/3.weight/exp_avg", "in the gradient of 3.weight"),
    ],
)
@pytest.mark.parametrize("step", [1, 6, 8, 14])
def test_one_flipped_bit_is_located(step, part, bit, tensor, looks):
    report = polstore.verify(faulty(part, step, bit), "proofs", all=True, locate=True)
    [odd] = differing(report)
    found = odd.first_difference
    assert found.step == step and tensor in found.tensors and looks in found.looks_like
    assert all("3.weight" in key for key in found.tensors)


@pytest.mark.parametrize("exact", [False, True])
def test_an_interval_that_differs_among_exact_ones_is_always_named(cli, exact):
    root = faulty("weight", 6, 8)
    result = cli("verify", root, "--store", "proofs", "--data", "data.npz", *["--exact"] * exact)
    assert result.code == 3 * exact
    assert (
        "Interval 1 (steps 4 to 8) first differs in step 6, in 3.weight"
        in result.out.split("\n")[0]
    )
    said = " ".join(result.out.split())
    assert "kind of machine" not in said and "audit on the same" not in said


def test_without_checksums_the_interval_and_its_tensors_are_named():
    report = polstore.verify(faulty("weight", 6, 22, checksums=False), "proofs")
    [odd] = differing(report)
    assert (odd.first_difference.step, odd.first_difference.tensors[0]) == (None, WEIGHT)
    assert "kept no checksums" in report.reason


@pytest.mark.slow
def test_an_exported_loss_is_located_too():
    root = faulty("gradient", 6, 20, exported=True)
    [odd] = differing(polstore.verify(root, "proofs", locate=True))
    assert odd.first_difference.step == 6


def seeded(*factory, seed=0, **changes):
    torch.manual_seed(seed)
    adam = {"optimizer": lambda model: torch.optim.Adam(model.parameters(), 0.01)}
    return record(*factory, **adam | changes)


def other_rate(model, optimizer, step):
    optimizer.param_groups[0]["lr"] = 0.01 if step < 9 else 0.02


def doubled(model, x, y, step):
    return F.cross_entropy(model(x), y) + (model(x).sum() if step == 2 else 0)


OTHERS = {
    "the same": (lambda: seeded(every=3), None, None, "equal in all 14 steps"),
    "start": (lambda: seeded(seed=1), "start", 0, "different starts, in 1.bias"),
    "batch": (lambda: seeded(skips=lambda place: place == 4), "batch", 5, "different batches"),
    "setting": (lambda: seeded(before_update=other_rate), "setting", 10, "is 0.01 in the first"),
    "recipe": (lambda: seeded(mlp, doubled), "recipe", 3, "computed different things"),
    "arithmetic": (lambda: faulty("weight", 6, 4), "arithmetic", 6, "bit 4 of one value"),
    "coarse": (lambda: faulty("weight", 6, 4, checksums=False), "arithmetic", 8, "steps 4 and 8"),
    "length": (lambda: seeded(epochs=1), "length", None, "equal up to step 7"),
}


@pytest.mark.parametrize("name", OTHERS)
def test_diff_says_where_two_runs_part_and_why(cli, name):
    make, cause, step, words = OTHERS[name]
    result = cli("diff", seeded(), make(), "--store", "proofs", "--json")
    assert (result.code, result.json["cause"], result.json["step"]) == (bool(cause), cause, step)
    assert words in result.json["words"]


@pytest.mark.slow
def test_diff_tells_other_seeds_from_other_arithmetic(cli):
    roots = []
    first = convnet().state_dict()
    for store in ("a", "b"):
        (model := convnet()).load_state_dict(first)
        optimizer = torch.optim.SGD(model.parameters(), 0.1)
        with polstore.record(store, model, optimizer) as run:
            for x, y in torch.utils.data.DataLoader(digits(), 100):
                optimizer.zero_grad()
                F.cross_entropy(model(x), y).backward()
                optimizer.step()
        roots.append(run.root)
    assert "different seeds" in cli("diff", *roots, "--store", "a", "--store-b", "b").out
