"""A trace is hostile input. Whatever it holds, parsing and running it end in an ordinary error."""

from contextlib import suppress

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import polstore
from polstore.access.summary import graph_lines
from polstore.errors import PolstoreError
from polstore.proof import documents as d
from polstore.recipe import checks
from polstore.recipe.exported.reach import carried_state
from polstore.recipe.state.naming import Naming
from polstore.recipe.state.tensors import CPU
from polstore.recipe.trace import flow, intrusion
from polstore.recipe.trace.length import distinct_nodes
from polstore.recipe.trace.program import Trace
from tests.auditor.editing import edited
from tests.environment import IS_THOROUGH, python
from tests.prover.scripts import SCRIPTS


@pytest.fixture(scope="module")
def proof(tmp_path_factory):
    store = tmp_path_factory.mktemp("traced") / "proofs"
    torch.manual_seed(0)
    run, _ = SCRIPTS["mean_teacher"](lambda *given: polstore.record(store, *given, every=3))
    return run.root, store


def ref(node):
    return {"ref": node}


def nodes(tip):
    return tip["recipe"]["graphs"][1]["nodes"]


def operations(tip):
    return tip["links"][1]["log"]["steps"][1]["operations"]


def traced(tip):
    return next(each for each in operations(tip) if each["type"] == "traced")


def appended(op, *args, **kwargs):
    node = {"op": op, "args": [*args]} | ({"kwargs": kwargs} if kwargs else {})
    return lambda tip: nodes(tip).append(node)


FLOAT = {"dtype": "float32"}
HOSTILE = {
    "a file": (appended("aten.from_file.default", "/etc/passwd"), "not on the accepted list"),
    "a resize": (appended("aten.resize_.default", ref(0), [1 << 20]), "not on the accepted list"),
    "another storage": (appended("aten.set_.source_Tensor", ref(0), ref(1)), "not on the accepted"),
    "a hidden alias": (appended("aten.type_as.default", ref(0), ref(0)), "not on the accepted"),
    "a draw with no seed": (appended("aten.rand_like.default", ref(0)), "gives it no seed"),
    "a view behind": (appended("view", ref(0), FLOAT, [4], [1], 1 << 20), "outside its storage"),
    "a view before": (appended("view", ref(0), FLOAT, [4], [1], -4), "outside its storage"),
    "a wide view": (appended("view", ref(0), FLOAT, [4], [1 << 20], 0), "outside its storage"),
    "a view backward": (appended("view", ref(0), FLOAT, [4], [-1], 0), "outside its storage"),
    "strides too": (appended("aten.as_strided.default", ref(0), [4], [1 << 20]), "out of bounds"),
    "a huge spread": (appended("spread", ref(0), [1 << 30] * 4, 0), "too much memory"),
    "a later node": (appended("aten.neg.default", ref(10**6)), "malformed"),
    "a slot too many": (appended("aten.add.Scalar", ref(0), {"slot": 0}), "more or fewer numbers"),
    "a momentum": (appended("state", "optimizer/0/0.weight/momentum_buffer", []), "no part of"),
    "any key": (appended("assign", "../../x", ref(0)), "no part of the training state"),
    "another shape": (appended("assign", "model/1.num_batches_tracked", ref(0)), "another type"),
    "a dropped weight": (appended("assign", "model/0.weight", None), "cannot be dropped"),
    "a second update": (appended("update", 0, [], []), "not those that its trace makes"),
    "no such optimizer": (appended("update", 7, [], []), "does not declare"),
    "no update": (lambda tip: operations(tip).pop(), "not those that its trace makes"),
    "no trace": (lambda tip: operations(tip).remove(traced(tip)), "no trace takes"),
    "another stream": (lambda tip: traced(tip).update(stream=1), "does not have"),
    "out of turn": (lambda tip: traced(tip).update(turn=1), "out of turn"),
    "unseeded": (lambda tip: tip["header"].value.pop("nonce"), "does not have"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_trace_is_refused(proof, become, module_home, name):
    become(module_home)
    change, cause = HOSTILE[name]
    report = polstore.verify(*edited(proof, change), all=True)
    assert not report and cause in report.reason, report.reason


def test_an_altered_checkpoint_is_rejected_unless_the_replay_went_another_way(
    proof, become, module_home
):
    def skip_ahead(tip):
        tip["links"][1]["state"] = tip["links"][3]["state"]

    def and_diverge(tip):
        skip_ahead(tip)
        traced(tip)["outcome"] = 1

    become(module_home)
    assert polstore.verify(*edited(proof, skip_ahead), all=True).verdict == "rejected"
    report = polstore.verify(*edited(proof, and_diverge), all=True)
    assert (
        report.intervals[0].verdict == "inconclusive"
        and "its own way" in report.intervals[0].reason
    )


class Losses(list):
    loss = list.append


@pytest.mark.parametrize(
    "node",
    [
        d.Node("aten.empty.memory_format", ([4096],)),
        d.Node("aten.empty_strided.default", ([64], [64])),
        d.Node("aten.empty_like.default", (ref(0),)),
    ],
)
def test_a_trace_cannot_read_memory_that_nothing_filled(node):
    whole = d.Node("view", (ref(1), FLOAT, [4000], [1], 0))
    graph = d.Graph(
        (d.Node("aten.ones.default", ([4096],)), node, whole, d.Node("loss", (ref(2),))),
        traced=True,
    )
    for _ in range(20):
        torch.full((4096,), 7.0)
        [*Trace(graph, CPU).run(seen := Losses(), [], ())]
        assert not seen[0].any()


NAMES = [*flow.OF_THE_WORLD, "view", "spread", "flip_if", "tolist", "size", "item", "getitem"]
NAMES += ["number.add", "aten.add_.Tensor", "aten.native_batch_norm.default", "aten.t.default"]
NAMES += ["aten.index_put_.default", "aten._foreach_add_.List", "aten.rand.default", "x"]
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-2, 3)
    | st.sampled_from([0.5, 2**70, "model/weight", "carried/0", "carried/x", "", FLOAT, {}])
    | st.builds(
        lambda kind, at: {kind: at},
        st.sampled_from(["ref", "slot"]),
        st.integers(-1, 3) | st.none(),
    ),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)
NODES = st.builds(
    d.Node,
    st.sampled_from(NAMES),
    st.lists(VALUES, max_size=6).map(tuple),
    st.dictionaries(st.sampled_from(["host", "self", "out", "dtype"]), VALUES, max_size=1),
)
RECIPE = d.Recipe(
    (d.Slot("weight", "parameter", d.Layout("float32", (2,))),),
    (d.Optimizer("SGD", (d.Group(("weight",), {"lr": 0.1}),)),),
)
SOURCES = (d.Node("state", ("model/weight", [])), d.Node("input", (0, 0)))


@pytest.mark.slow
@settings(max_examples=3000 if IS_THOROUGH else 600, derandomize=True, database=None, deadline=None)
@given(st.lists(NODES, max_size=2))
def test_any_nodes_are_refused_or_can_be_analysed_and_shown(given):
    graph = d.Graph((*SOURCES, *given), traced=True)
    graph_lines(graph, RECIPE)
    with suppress(PolstoreError):
        checks.check_recipe(RECIPE, [graph])
        intrusion.find(RECIPE, [intrusion.follow(graph)], lambda _: False)
        assert distinct_nodes([graph], Naming(RECIPE)) < 384
        assert carried_state(RECIPE, [graph]) <= {"carried/0"}


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "is_portable"), [(0, 0), (1, 0), (0, 1)])
def test_no_change_to_a_real_trace_crashes_the_interpreter(seed, is_portable):
    """In a process of its own, since a kernel that strays ends it."""
    result = python("-m", "tests.auditor.fuzzing", seed, 2500, is_portable)
    assert result.code == 0, result.out[-600:] + result.err[-600:]
    ran, refused = map(int, result.out.split()[-2:])
    assert ran > 100 and refused > 100
