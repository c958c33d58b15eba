"""Single checks of a start, each against a proof that has just that fault."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from msgspec.structs import replace
from torch import nn

import polstore
from polstore.auditor import audit
from polstore.errors import Inconclusive
from polstore.freedom.tensors import Choice, Sources
from polstore.judge import recipes
from polstore.judge.description.tensors import Origin
from polstore.judge.start import Start
from polstore.options import Options
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import to_raw
from polstore.store.objects import Store
from tests.freedom.by_hand import Author, Nodes, hardest_audit
from tests.judge.test_whose import OWN_CODE
from tests.models import digits, loss_fn, mlp, sgd, train

pytestmark = pytest.mark.filterwarnings("ignore:.*changed after polstore.build")


def record(model, optimizer=None, epochs=1, **options):
    optimizer = optimizer or sgd(model)
    with polstore.record("store", model, optimizer, loss_fn, **options) as run:
        for _ in range(epochs):
            for batch in run.batches(digits(), 50):
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()
    return run.root


def audited(root, **options):
    np.savez("data.npz", *digits().tensors)
    return polstore.verify(root, "store", data="data.npz", seed=0, **options)


@pytest.mark.parametrize(("width", "verdict"), [(64, "verified"), (65, "inconclusive")])
def test_only_a_small_parameter_may_be_set_by_hand(width, verdict):
    model = polstore.build(mlp, width)
    model[1].bias.data.copy_(2 + torch.linspace(0, 1, width) ** 9)
    model.register_buffer("untrained", 2 + torch.linspace(0, 1, 100) ** 9)
    report = audited(record(model))
    assert report.verdict == verdict, report.explanations


def test_a_fill_that_is_described_as_another_is_paid_for_in_full(monkeypatch):
    model = polstore.build(mlp)
    model.register_buffer("filled", torch.full((400,), 0.37))
    assert audited(root := record(model)).assurance == "complete"
    monkeypatch.setattr(Sources, "find", lambda *_: Choice(Origin.FILL, numbers=[0.0]))
    assert audited(root).assurance == "replayable"


def test_weights_that_a_description_only_attaches_come_from_no_base(monkeypatch):
    root = record(train("elsewhere", epochs=10)[1])
    monkeypatch.setattr(Sources, "find", lambda *_: Choice(Origin.ATTACHED))
    assert "the start is unexplained" in audited(root).reason


def test_a_description_that_leaves_out_the_other_state(monkeypatch):
    honest = audit.FINDERS
    root = record(polstore.build(mlp))
    lying = honest._replace(start=lambda fixed, _, *rest: honest.start(fixed, [], *rest))
    monkeypatch.setattr(audit, "FINDERS", lying)
    assert "cannot describe the start" in audited(root).reason


def test_a_stock_optimizers_state_may_not_begin_as_the_weights():
    optimizer = sgd(model := polstore.build(mlp))
    for each in model.parameters():
        optimizer.state[each]["momentum_buffer"] = each.detach().clone()
    assert "not a fresh optimizer's state" in audited(record(model, optimizer)).reason


def test_nor_may_a_traced_ones_begin_as_other_weights():
    nodes = Nodes()
    nodes.shift_in(nodes.full(0.5))
    author = Author(state={"optimizer/0/1.weight/copy": torch.randn(10, 64)})
    assert "not a fresh optimizer's" in hardest_audit(author.run([nodes.graph()]).sign()).reason


def test_only_drawn_and_trained_weights_tie_a_start_to_its_signer():
    def constant():
        model = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))
        nn.init.zeros_(model[1].weight)
        model.register_buffer("drawn", torch.rand(1000))
        return model

    for factory in (mlp, constant):
        root = record(polstore.build(factory))
        proof = Proof(Store.open("store"), root)
        (start := Start(proof, recipes.accepted(proof, Options()))).from_seed()
        assert start.evidence({}, 0).is_seeded == (factory is mlp)


def test_a_child_that_keeps_a_bound_parents_weights_and_momentum_is_bound():
    model = polstore.build(mlp)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.9)
    parent = record(model, optimizer, epochs=20, every=1)
    assert audited(parent).assurance == "bound"
    assert audited(record(model, optimizer, parent=parent)).assurance == "bound"


def test_an_orthogonal_draw_that_rebuilds_only_roughly_is_no_forgery():
    def orthogonal():
        nn.init.orthogonal_((model := mlp())[1].weight)
        return model

    root = record(polstore.build(orthogonal))
    proof = Proof(Store.open("store"), root)
    start = Start(proof, recipes.accepted(proof, Options()))
    rough = 1.05 * polstore.mount("store").state_dict(root, step=0)["1.weight"]
    with pytest.raises(Inconclusive, match="only roughly"):
        start._require_close(proof.starts[0], "it", rough, start.left["model/1.weight"])


@pytest.mark.parametrize(
    ("factor", "is_rounded", "is_yours"),
    [(1.000001, True, True), (1.000001, False, False), (2, True, False)],
)
def test_your_code_may_build_another_start_only_by_rounding(factor, is_rounded, is_yours):
    def scaled():
        (model := mlp())[3].bias.data.mul_(factor)
        return model

    Path("own.py").write_text(OWN_CODE)
    root = record(polstore.build(scaled), capture=False)
    proof = Proof(Store.open("store"), root)
    signed = recipes.accepted(proof, Options(recipe="own.py:plain"))
    (start := Start(proof, signed)).from_seed()
    explained = replace(start.evidence({}, 0), is_rounded=is_rounded)
    assert bool(recipes.own_code(proof, signed, explained, "own.py:plain")) == is_yours


def unexplained_start(model):
    root = record(model)
    proof = Proof(Store.open("store"), root)
    return lambda: Start(proof, recipes.accepted(proof, Options()))


def test_a_script_explains_only_the_tensors_that_it_makes_in_their_own_places():
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))
    weight, bias = (each.detach().clone() for each in model.parameters())
    fresh = unexplained_start(model)

    def after(*made):
        (start := fresh()).from_script([*map(to_raw, made)])
        return len(start.left), start.rounded

    assert after(weight, bias) == (0, False)
    assert after(weight.nextafter(2 * weight), bias) == (0, True)
    assert after(-weight, bias) == after(weight.view(64, 10), bias) == (1, False)
    assert after(bias, weight) == after(weight) == (2, False)
    (start := fresh()).left.clear()
    start.from_script([to_raw(weight), to_raw(bias)])
    assert not start.evidence({}, 0).how


@pytest.mark.parametrize(
    ("size", "in_the_base", "how"),
    [
        (8, ("1.weight", "1.bias"), "base"),
        (5000, ("1.weight", "1.bias"), "base+statistical"),
        (8, ("1.weight",), "base+statistical"),
        (8, (), "statistical"),
    ],
)
def test_only_a_few_buffers_beside_a_base_count_as_set_by_hand(size, in_the_base, how):
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))
    model.register_buffer("table", torch.randn(size), persistent=False)
    torch.save({name: model.state_dict()[name] for name in in_the_base}, "base.pt")
    with warnings.catch_warnings(action="ignore"):
        root = record(model)
    report = polstore.verify(root, "store", base=["base.pt"] if in_the_base else [], seed=0)
    assert report.claims.start == how, report.reason


def test_a_drawn_buffer_beside_no_base_stays_statistical():
    (model := polstore.build(mlp)).register_buffer("table", torch.randn(8))
    assert polstore.verify(record(model), "store", seed=0).claims.start == "seed+statistical"
