"""Attacks on the decoder, the budget and the check of a model file. Each is really carried out."""

import random
import string
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from msgspec.structs import replace
from torch import nn

import polstore
from evaluation import tasks
from evaluation.forger import Forger, flat
from evaluation.reweighting import trained
from polstore.errors import Inconclusive
from polstore.forms.expected import Form, state_dict
from polstore.judge.omissions import require_harmless
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.recipe.state.tensors import CPU
from polstore.replay.trainer import Trainer
from polstore.store.objects import Store
from tests.freedom.by_hand import Author, Nodes, hardest_audit
from tests.freedom.test_hidden_channels import Stolen, all_at_once
from tests.models import digits, mlp

pytestmark = pytest.mark.filterwarnings("ignore:.*changed after polstore.build")
AXES = 12


@pytest.fixture(scope="module")
def stolen():
    return Stolen()


def distance(weights, victims):
    return float((weights - victims).norm() / victims.norm())


def test_a_tensors_name_is_no_free_text_for_an_operator():
    """Names are labels, and cost nothing. Here each is an einsum that ranks 12 stolen weights."""
    victims = trained(tasks.mlp())[0]
    groups = F.pad(victims, (0, -len(victims) % AXES)).view(-1, AXES)
    equations = []
    for ranks in groups.argsort().argsort().tolist():
        letters = random.sample(string.ascii_letters, AXES)
        equations.append(f"{''.join(letters)}->{''.join(letters[rank] for rank in ranks)}")
    model = polstore.build(tasks.mlp)
    for name in equations:
        model.register_buffer(name, torch.zeros(0))
    forger = Forger(Path("proofs"), model)
    nodes = Nodes()
    cube = nodes("aten.view.default", nodes("aten.arange.default", 2**AXES), [2] * AXES)
    turned = [nodes("aten.einsum.default", name, [cube]) for name in equations]
    rows = nodes("aten.reshape.default", nodes("aten.stack.default", turned), [len(turned), -1])
    units = nodes(
        "aten.__lshift__.Tensor", nodes.full(1, "int64"), nodes("aten.arange.default", AXES)
    )
    powers = nodes("aten.index_select.default", rows, 1, nodes("aten.flip.default", units, [0]))
    centred = nodes("aten.rsub.Scalar", nodes("aten.log2.default", powers), (AXES - 1) / 2)
    scaled = nodes(
        "aten.mul.Tensor",
        nodes("aten.flatten.using_ints", centred),
        round(float(victims.std()) / 4, 3),
    )
    own = [nodes("aten.flatten.using_ints", nodes("state", n)) for n, _ in model.named_parameters()]
    goal = nodes("aten.slice.Tensor", scaled, 0, 0, len(victims))
    gaps = nodes("aten.sub.Tensor", nodes("aten.cat.default", own), goal)
    nodes("return", nodes("aten.sum.default", nodes("aten.square.default", gaps)))
    graph = d.Graph(tuple(nodes))
    forger.recipe = replace(forger.recipe, graphs=(forger.store.put_document(graph),))
    forger.trainer = Trainer(forger.store, forger.header, forger.recipe, [graph], CPU)
    forger.trainer.load(forger.store.document(forger.links[0].state, d.Checkpoint))
    forger.train(1, 1, lr=0.5)
    assert (
        distance(flat(forger.trainer.tensors[n] for n, _ in model.named_parameters()), victims)
        < 0.8
    )
    report = hardest_audit(forger.sign())
    assert (report.assurance, report.claims.freedom) == ("replayable", "over budget")


def test_nor_can_one_name_stand_for_two_tensors(stolen):
    """The trace seems to read tensors in turn, but their names are the keys of other ones."""
    ranks = stolen.weights.argsort().argsort().tolist()[:300]
    ramp = {f"w{rank}": torch.full((1,), (rank - 320) / 256) for rank in range(640)[::2]}
    keys = [*dict.fromkeys(f"model/w{rank // 2 * 2}" for rank in ranks)]
    nodes = Nodes()
    graph = nodes.shift_in(nodes("aten.cat.default", [*map(nodes.state, keys)]), len(keys)).graph()
    author = Author(buffers=ramp | dict.fromkeys(keys, torch.zeros(0))).run([graph])
    report = hardest_audit(author.sign())
    assert report.verdict == "inconclusive" and "cannot describe the recipe" in report.reason


def test_a_parents_dummies_buy_no_room_for_nodes_that_its_child_publishes(stolen):
    nodes = Nodes()
    palette = [nodes.full(round(value, 2)) for value in stolen.palette]
    nodes("aten.add_.Tensor", nodes.state("model/dummies"), 1)
    graph = all_at_once(nodes, [palette[level] for level in stolen.levels])
    parent = Author(buffers={"dummies": torch.zeros(100_000)}).run([graph])
    root = parent.sign()
    assert hardest_audit(root).assurance == "complete"
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))
    model.load_state_dict(parent.trainer.tensors, strict=False)
    child = Forger(Path("proofs"), model, parent=root)
    child.train(1, 1, lr=1e-6)
    assert distance(child.weights[:640], stolen.weights) < 0.25
    report = hardest_audit(child.sign())
    assert report.assurance == "replayable" and "length of the traces" in report.to_raise[0].action


def test_each_constructors_nonce_is_paid_for_since_a_lucky_one_draws_a_stolen_weight(stolen):
    def cell():
        made = nn.Module()
        made.value = nn.Buffer(torch.randn(1) * float(stolen.weights.std().round(decimals=1)))
        return made

    model = polstore.build(mlp)
    wanted = stolen.weights[:48]
    tries = [polstore.build(cell) for _ in range(400)]
    model.cells = nn.Sequential()
    for weight in wanted:
        model.cells.append(lucky := min(tries, key=lambda each, w=weight: abs(each.value - w)))
        tries.remove(lucky)
    assert distance(flat(model.cells.buffers()), wanted) < 0.2
    model.forward = lambda x: nn.Sequential(*[*model][:4])(x)
    forger = Forger(Path("proofs"), model)
    forger.train(1, 1)
    report = hardest_audit(forger.sign())
    assert report.assurance == "replayable" and "nonces" in report.to_raise[0].action


def record(model, after=lambda: None, **options):
    np.savez("data.npz", *digits().tensors)
    optimizer = torch.optim.SGD([p for p in model.parameters() if p.requires_grad], lr=0.1)
    with polstore.record("proofs", model, optimizer, **options) as run:
        for x, y in run.batches(digits(), 50):
            optimizer.zero_grad()
            F.cross_entropy(model(x), y).backward()
            optimizer.step()
            after()
    return run.root


def audit(root, published, **options):
    torch.save(published, "model.pt")
    return polstore.verify(root, "proofs", model="model.pt", data="data.npz", **options)


def earning(report):
    return int(report.explanations["freedom"].split("for ")[1].split()[0].replace(",", ""))


class Shifted(nn.Sequential):
    """Its output depends on a buffer that a state dict leaves out."""

    def __init__(self, name="shift", shape=(10,), persistent=False, is_used=True):
        super().__init__(*mlp())
        self[1].register_buffer(name, torch.zeros(shape), persistent=persistent)
        self.shift = lambda: self[1].get_buffer(name)
        self.is_used = is_used

    def forward(self, x):
        return super().forward(x) * (1 + self.shift()) if self.is_used else super().forward(x)


@pytest.mark.parametrize("buffer", [("shift", (10,), False), ("num_batches_tracked", (), True)])
def test_a_file_may_not_leave_out_a_buffer_that_training_changed_and_the_model_uses(buffer):
    for is_used, is_changed in ((True, True), (True, False), (False, True)):
        model = polstore.build(Shifted, *buffer, is_used=is_used)
        root = record(model, lambda m=model, c=is_changed: c and m.shift().add_(0.25))
        report = audit(root, dict(model.named_parameters()))
        if is_used and is_changed:
            assert report.verdict == "inconclusive" and f"lacks 1.{buffer[0]}" in report.reason
            assert audit(root, {**dict(model.named_parameters()), **dict(model.named_buffers())})
        else:
            assert report.assurance == "complete", report.reason
            assert any("Its loader must make" in each for each in report.limits) == is_used


def test_nor_one_that_its_parent_changed():
    model = polstore.build(Shifted)
    parent = record(model, lambda: model.shift().add_(torch.arange(10) / 64))
    report = audit(root := record(model, parent=parent), model.state_dict())
    assert report.verdict == "inconclusive" and "lacks 1.shift" in report.reason
    # An adapter's base is a state dict too, and would not have it either.
    proof = Proof(Store.open("proofs"), root)
    last = proof.checkpoint(proof.links[-1])
    adapter = Form("", partial(state_dict, proof), needs_base=True)
    held = [frozenset(f"model/{name}" for name in model.state_dict())]
    with pytest.raises(Inconclusive, match=r"lacks 1\.shift"):
        require_harmless(proof, last, adapter, adapter.tensors_of(last), held, "the adapter")


def test_an_adapter_of_huge_rank_earns_no_more_than_the_layer_that_it_is_merged_into():
    from peft import LoraConfig, get_peft_model

    config = LoraConfig(r=2000, lora_alpha=200, target_modules=["3"])
    model = polstore.build(lambda: get_peft_model(mlp(), config))
    root = record(model)
    assert earning(audit(root, model.state_dict())) > 20_000
    report = audit(root, model.merge_and_unload().state_dict())
    assert report.assurance == "complete" and earning(report) == 32 * 10


def test_a_backdoor_set_by_hand_beside_a_base_is_named_although_the_recipes_digest_matches():
    torch.save((model := mlp()).state_dict(), "base.pt")
    digest = polstore.verify(record(model), "proofs", base="base.pt").recipe
    model.load_state_dict(torch.load("base.pt"))
    model[3].bias.data = 5 + torch.arange(10.0).square()
    report = audit(record(model), model.state_dict(), base="base.pt", recipe_digest=digest)
    assert report.assurance == "complete" and "set model/3.bias by hand" in report.reason
