"""Each finder is replaced by liars. No verdict and no grade may rise."""

import random
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from msgspec.structs import replace

import polstore
from polstore.auditor import audit
from polstore.files.datasets.conversions import Column
from polstore.freedom import encoder, rules
from polstore.freedom.code import signed, whole
from polstore.freedom.tensors import Choice, Sources
from polstore.judge.description.reading import Description
from polstore.judge.description.tensors import Origin
from polstore.judge.finders import Finders
from polstore.judge.model import Match
from polstore.judge.tables import TableReading
from tests.models import digits, loss_fn, mlp, sgd

pytestmark = pytest.mark.filterwarnings("ignore:.*changed after polstore.build")
RANKS = {None: 0, "replayable": 1, "bound": 2, "complete": 3}
HONEST = audit.FINDERS


def record(folder, model, *, rate=None, factor=None, loss=loss_fn, data=None, size=8, **options):
    optimizer = sgd(model)
    with polstore.record(folder / "proofs", model, optimizer, loss, every=25, **options) as run:
        for _ in range(4):
            for batch in run.batches(data or digits(), size):
                optimizer.param_groups[0]["lr"] = rate(run.step) if rate else 0.01
                optimizer.zero_grad()
                (run.loss(batch) * (factor() if factor else 1)).backward()
                optimizer.step()
    return run.root


@pytest.fixture(scope="module")
def proofs(tmp_path_factory):
    """By name: a root, the options of its audit, and the grade that it deserves."""
    folder = tmp_path_factory.mktemp("liars")
    make = partial(record, folder)
    fresh = partial(polstore.build, mlp)
    images, labels = digits().tensors
    np.savez(folder / "data.npz", images, labels)
    rows = torch.cat([images.flatten(1), labels[:, None], (labels[:, None] + 1) % 10], 1).tolist()
    header = ",".join([*(f"p{n}" for n in range(64)), "label", "other"])
    lines = (",".join([*map(str, row[:64]), *(str(int(x)) for x in row[64:])]) for row in rows)
    (folder / "data.csv").write_text("\n".join([header, *lines]))
    honest = make(model := fresh(), rate=lambda _: 0.1)
    torch.save(model.state_dict(), folder / "model.pt")
    torch.save(polstore.mount(folder / "proofs").state_dict(honest, step=0), folder / "start.pt")
    torch.save(mlp().state_dict(), folder / "other.pt")
    anchor = torch.rand(300)
    guessed = (images.flatten(1)[:, 20] > 0).long()
    earlier = mlp()
    earlier.load_state_dict(polstore.mount(folder / "proofs").state_dict(honest, step=50))
    found = {
        "honest": (honest, {"model": folder / "model.pt"}, "complete"),
        "another model": (honest, {"model": folder / "other.pt"}, None),
        "the start as the model": (honest, {"model": folder / "start.pt"}, None),
        "stolen start": (make(model), {"base": folder / "other.pt"}, None),
        "unreplayed checkpoint": (make(earlier, parent=honest), {"intervals": 2}, None),
        "chosen rates": (make(fresh(), rate=lambda _: random.random() / 50), {}, "replayable"),
        "chosen factors": (make(fresh(), factor=random.random), {}, "replayable"),
        "last bits": (
            make(
                fresh().double(),
                rate=lambda _: 0.01 + random.random() * 1e-15,
                loss=lambda m, b: loss_fn(m, (b[0].double(), b[1])),
                size=2,
            ),
            {"exact": True, "all": True},
            "replayable",
        ),
        "a constant": (
            make(
                fresh(),
                loss=lambda m, b: loss_fn(m, b) + F.mse_loss(m[1].weight.flatten()[:300], anchor),
            ),
            {},
            "replayable",
        ),
        "other labels": (
            make(fresh(), data=torch.utils.data.TensorDataset(images, guessed)),
            {"data": folder / "data.csv"},
            None,
        ),
    }
    usual = {"store": folder / "proofs", "data": folder / "data.npz", "seed": 0}
    return {name: (root, usual | own, grade) for name, (root, own, grade) in found.items()}


def garbled(finder, change):
    def lie(*given):
        made = getattr(HONEST, finder)(*given)
        return Description(*map(change, made)) if finder != "patch" else change(made)

    return lie


def flipped(content):
    return bytes(byte ^ (at == len(content) // 2) * 4 for at, byte in enumerate(content))


def as_if_constant(signed, table, *rest):
    columns = table.columns
    table.columns = {k: v if k.is_whole else np.full_like(v, v[0]) for k, v in columns.items()}
    try:
        return HONEST.steps(signed, table, *rest)
    finally:
        table.columns = columns


def with_a_made_up_rule(*given):
    rule = whole(0), whole(3), "0", signed(0), signed(0), signed(1), 1.0, whole(0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rules, "weighing", lambda *_: rule)
        return HONEST.steps(*given)


def claiming(finder, choice):
    def lie(*given):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Sources, "find", lambda *_: choice)
            return getattr(HONEST, finder)(*given)

    return lie


def without_the_last_nodes(signed, *rest):
    graphs = [replace(graph, nodes=graph.nodes[:-2] + graph.nodes[-1:]) for graph in signed.graphs]
    return HONEST.recipe(signed._replace(graphs=graphs), *rest)


def without_corrections(index, described, _):
    return encoder.patch(index, described, described)


PIXELS = Column(tuple(f"p{n}" for n in range(64)), "", 0, "float32", (1, 8, 8))
CUTS = {"empty": lambda _: b"", "cut": lambda x: x[: len(x) // 2], "flipped": flipped}
LIARS = {
    "model": {
        "the last": lambda published: Match(0, (published.proof.intervals,)),
        "the first": lambda _: Match(0, (0,)),
        "none": lambda _: Match(0, ()),
        "one twice": lambda _: Match(0, (0, 0)),
        "from the end": lambda _: Match(0, (-5,)),
        "no such form": lambda _: Match(9, (4,)),
    },
    "table": {
        "a pixel as the label": lambda *_: TableReading(
            (PIXELS, Column(("p20",), "", 0, "int64", ()))
        ),
        "another label": lambda *_: TableReading((PIXELS, Column(("other",), "", 0, "int64", ()))),
    },
    "parents_checkpoint": {f"{back} back": lambda *_, back=back: back for back in (2, -2, 6)},
    "recipe": {name: garbled("recipe", cut) for name, cut in CUTS.items()}
    | {
        "constants as fills": claiming("recipe", Choice(Origin.FILL, numbers=[0.5])),
        "constants left out": claiming("recipe", Choice(Origin.UNDESCRIBED)),
        "a shorter graph": without_the_last_nodes,
    },
    "start": {name: garbled("start", cut) for name, cut in CUTS.items()}
    | {
        f"all from {origin.name}": claiming(
            "start", Choice(origin, numbers=[0.0] * (origin == Origin.FILL))
        )
        for origin in (Origin.AUDITOR, Origin.CHECKPOINT, Origin.FILL, Origin.COPY, Origin.ATTACHED)
    },
    "steps": {name: garbled("steps", cut) for name, cut in CUTS.items()}
    | {"constant numbers": as_if_constant, "a made-up rule": with_a_made_up_rule},
    "patch": {name: garbled("patch", cut) for name, cut in CUTS.items()}
    | {"no corrections": without_corrections},
}
# The proofs that each finder could help.
TEMPTED = {
    "model": ["another model", "the start as the model"],
    "table": ["other labels"],
    "parents_checkpoint": ["unreplayed checkpoint"],
    "recipe": ["a constant"],
    "start": ["stolen start", "unreplayed checkpoint"],
    "steps": ["chosen rates", "chosen factors"],
    "patch": ["last bits"],
}


def test_every_finder_has_liars():
    """Those of a standard recipe are in tests/standard/test_hints.py."""
    assert [*LIARS, "standard"] == [*Finders._fields]


def test_honest_finders_give_each_proof_its_grade(proofs, become):
    for name, (root, options, grade) in proofs.items():
        become(f"an auditor of {name}")
        report = polstore.verify(root, **options)
        assert report.assurance == grade, (name, report.reason)


@pytest.mark.parametrize(("finder", "lie"), [(f, lie) for f in LIARS for lie in LIARS[f]])
def test_no_liar_raises_a_grade(proofs, finder, lie, monkeypatch):
    asked = []

    def liar(*given):
        asked.append(finder)
        return LIARS[finder][lie](*given)

    monkeypatch.setattr(audit, "FINDERS", HONEST._replace(**{finder: liar}))
    for name in TEMPTED[finder]:
        root, options, grade = proofs[name]
        report = polstore.verify(root, **options)
        assert RANKS[report.assurance] <= RANKS[grade], name
        assert report.verdict != "rejected" or finder == "model", report.reason
    assert asked
