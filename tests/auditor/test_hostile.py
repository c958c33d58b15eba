"""Proofs that are built to exhaust, crash or escape from the auditor."""

import os
import random
import signal
from pathlib import Path

import pytest
import torch

import polstore
from polstore import limits
from polstore.errors import Damaged
from polstore.proof.documents import Node
from polstore.recipe.operators import accepted as operators
from polstore.recipe.operators import arguments
from polstore.recipe.state.tensors import CPU
from polstore.store.objects import Store, open_backend
from tests.auditor.editing import Document, before_return, edited, graph_nodes, leaves, passes
from tests.models import train

ZEROS = "0" * 64
LAST = {"ref": -1}


@pytest.fixture
def audit(proof, prover):
    def run(change, **options):
        def shortened_and_changed(tip):
            del tip["links"][2:]
            change(tip)

        with prover():
            hostile = edited(proof, shortened_and_changed)
        return polstore.verify(*hostile, seed=0, **options)

    return run


def weight(tip):
    return tip["links"][-1]["state"]["arrays"]["model/1.weight"]


def nested(tip):
    value = []
    for _ in range(limits.DOCUMENT_DEPTH):
        value = [value]
    graph_nodes(tip)[0]["args"] = value


def many_gigabytes(tip):
    tip["header"]["chunk_bytes"] = size = limits.CHUNK_BYTES
    huge = {"dtype": "uint8", "shape": [1 << 16, size], "chunk_bytes": size}
    for link in tip["links"]:
        arrays = link["state"]["arrays"]
        link["state"]["arrays"] = {k: a for k, a in arrays.items() if "inline" in a}
    tip["links"][-1]["state"]["arrays"]["model/1.weight"] = huge | {"chunks": [ZEROS] * (1 << 16)}


def long_interval(tip):
    tip["links"][1]["log"]["steps"] = [{"operations": []}] * (limits.INTERVAL_STEPS + 1)


PAST_A_LIMIT = {
    "nesting": (nested, "nests deeper"),
    "tensor": (lambda tip: weight(tip).update(shape=[1 << 30, 1 << 30]), "over the limit"),
    "rank": (lambda tip: weight(tip).update(shape=[1] * 17), "limit of 16 axes"),
    "chunk": (lambda tip: weight(tip).update(chunk_bytes=1 << 30), "the limit of"),
    "checkpoint": (many_gigabytes, "over the memory limit"),
    "batch": (lambda tip: passes(tip)[0]["batch"]["tensors"][0].update(shape=[1 << 30]), "limit"),
    "graph": (lambda tip: graph_nodes(tip).extend([{"op": "end"}] * limits.GRAPH_NODES), "200000"),
    "steps": (long_interval, "100000"),
    "intervals": (lambda tip: tip.value.update(pages=[[], [], [], [ZEROS] * 31]), "intervals"),
    "name": (lambda tip: tip["recipe"]["tensors"][0].update(name="n" * 2000), "1024"),
}


@pytest.mark.parametrize("what", PAST_A_LIMIT)
def test_a_proof_past_a_limit_is_refused_before_any_replay(audit, what):
    change, cause = PAST_A_LIMIT[what]
    # Only the largest pays for a child process, in which the memory cap holds.
    report = audit(change, max_memory_gb=3 if what == "checkpoint" else None)
    assert report.verdict == ("inconclusive" if what == "checkpoint" else "rejected")
    assert cause in report.reason and not report.intervals


def test_a_document_past_the_limit_is_refused_under_a_memory_cap():
    Store(open_backend(store := "swollen"), layout=1).create()
    root = train(store, epochs=1)[0]
    (tip := Path(store, "docs", root[:2], root)).chmod(0o600)
    os.truncate(tip, 8 << 30)
    report = polstore.verify(root, store, max_memory_gb=3)
    assert report.verdict == "rejected" and f"{8 << 30} bytes, over the limit" in report.reason


def test_a_graph_that_asks_for_more_than_the_memory_cap_is_inconclusive(audit):
    report = audit(lambda t: before_return(t, ("aten.ones.default", [1 << 30])), max_memory_gb=3)
    assert report.verdict == "inconclusive" and "memory" in report.reason


def test_a_replay_past_the_time_limit_is_inconclusive(proof):
    report = polstore.verify(*proof, max_seconds=1e-9)
    assert report.verdict == "inconclusive" and "--max-seconds" in report.reason


def test_a_crash_during_replay_ends_in_a_verdict(proof, monkeypatch):
    from polstore.auditor import isolation

    children = []
    start = isolation.subprocess.Popen

    def spy(*args, **kwargs):
        children.append(start(*args, **kwargs))
        return children[-1]

    def crash(stage, *_):
        if stage == "Replaying":
            os.kill(children[0].pid, signal.SIGSEGV)

    monkeypatch.setattr(isolation.subprocess, "Popen", spy)
    # The recipe is the auditor's own code. It holds the child until the signal has arrived.
    Path("wait.py").write_text("import threading\nthreading.Event().wait()")
    report = polstore.verify(*proof, isolate=True, progress=crash, recipe="wait.py:recipe")
    assert report.exit_code == 3 and "Segmentation fault" in report.reason


@pytest.mark.parametrize(
    "op",
    [
        *("aten.from_file.default", "aten.save.default", "aten._print.default", "os.mkdir"),
        *("aten.set_.source_Storage", "aten.resize_.default", "aten.add.str", "aten.add.t"),
        *("aten.add.__class__", "aten.add.overloads", "prim.PythonOp.default", "number.eval"),
        *("aten.__init__.default", "c10d.allreduce_.default", "builtins.open", "aten..", ""),
    ],
)
@pytest.mark.parametrize("place", ["recipe", "start"])
def test_an_operator_off_the_list_is_never_called(audit, op, place):
    def add(tip):
        nodes = graph_nodes(tip) if place == "recipe" else tip["header"]["starts"][0]["nodes"]
        nodes.insert(len(nodes) - 1, {"op": op, "args": ["escaped"]})

    report = audit(add)
    verdict, cause = ("inconclusive", "accepted list") if op else ("rejected", "malformed")
    assert report.verdict == verdict and cause in report.reason
    assert not Path("escaped").exists()


def accepted():
    names = [name for base in operators.ATEN for name in (base, f"{base}_")]
    packets = [(name, getattr(torch.ops.aten, name, None)) for name in names]
    found = [(n, overload) for n, packet in packets if packet for overload in packet.overloads()]
    return [(f"aten.{n}.{o}", getattr(getattr(torch.ops.aten, n), o)._schema) for n, o in found]


def test_no_accepted_operator_takes_a_file_a_storage_or_an_object():
    strings = set()
    for _, schema in [each for each in accepted() if operators.find(each[0])]:
        for argument in schema.arguments:
            kind = str(argument.type)
            assert not any(w in kind for w in ("Storage", "Any", "__torch__", "Dict")), schema
            strings |= {argument.name} if "str" in kind else set()
    assert strings <= {
        *("approximate", "equation", "indexing", "interpolation", "mode", "norm", "ord", "p"),
        *("pad_mode", "padding", "reduce", "rounding_mode", "side", "UPLO", "driver"),
    }


def test_memory_that_a_graph_did_not_fill_reads_as_zeros():
    for _ in range(20):
        torch.ones(4096)
        sparse = operators.find("aten.empty_strided.default")([2], [4095])
        assert not sparse.as_strided([4096], [1]).any()


def past_its_storage():
    return torch.zeros(1).as_strided([0], [1], 1000)


@pytest.mark.parametrize(
    ("op", "args", "out"),
    [
        ("aten.add.out", (torch.ones(2), torch.ones(2)), past_its_storage),
        ("aten.grid_sampler.default", (*[torch.ones(1, 2, 2, 2)] * 2, 7, 0, False), None),
        ("aten._weight_norm.default", (torch.ones(8, 2), torch.ones(1, 1)), None),
    ],
)
def test_an_operator_is_not_given_arguments_that_expose_other_memory(op, args, out):
    with pytest.raises(ValueError, match=op):
        operators.find(op)(*args, **({"out": out()} if out else {}))


@pytest.mark.parametrize("keywords", [{"device": "xla"}, {"dtype": 13}, {"layout": {"ref": 0}}])
def test_devices_and_types_have_only_our_spelling(audit, keywords):
    node = {"op": "aten.ones.default", "args": [[1]], "kwargs": keywords}
    report = audit(lambda tip: graph_nodes(tip).insert(-1, node))
    assert report.verdict == "rejected" and "malformed near" in report.reason


def test_literals_cannot_be_smuggled_past_the_count():
    values = [0.25, 0.5, 0.75]
    for args, keywords in (((values, 1), {}), ((values,), {"index": 0}), ((), {"values": values})):
        assert arguments.count_literals([Node("getitem", args, keywords)], []) == 3
    with pytest.raises(Damaged):
        arguments.decode({"complex": [0.25, 0.5], "ref": 0}, lambda _: None, CPU)


ODD = [
    *(None, True, -1, 0, 2, 7, 1 << 70, -(1 << 63), 1e308, "", "cpu", "../x", [], [[]], [-1], {}),
    *({"ref": 0}, {"ref": 99}, {"float": "nan"}, {"dtype": "bool"}, {"dtype": "complex64"}),
    *({"dtype": "float8_e4m3fn"}, {"device": "x"}, {"view": [0, "int64", [9], [-1], 0]}),
]


@pytest.mark.slow
@pytest.mark.parametrize("place", ["recipe", "start"])
def test_a_fuzzed_graph_always_ends_in_a_verdict(audit, place):
    rng = random.Random(0)
    names = [name for name, _ in sorted(accepted())]
    verdicts = set()

    def mutate(tip):
        graph = tip["recipe"]["graphs"][0] if place == "recipe" else tip["header"]["starts"][0]
        nodes = graph["nodes"]
        kind = rng.randrange(5)
        if kind == 0:
            rng.choice(nodes)["op"] = rng.choice([*names, *["assign", "end", "grad"] * 100])
        elif kind == 1:
            nodes.insert(rng.randrange(len(nodes)), nodes.pop(rng.randrange(len(nodes))))
        elif kind == 2:
            rng.choice(nodes)["args"] = rng.choices(ODD, k=rng.randrange(1, 4))
        else:
            _, holder, key = rng.choice(list(leaves(Document(graph.value))))
            holder[key] = rng.choice(ODD)

    for _ in range(int(os.environ.get("FUZZ_ROUNDS", 120))):
        verdicts.add(audit(mutate).verdict)
    assert verdicts >= {"rejected", "inconclusive"}


@pytest.mark.parametrize("op", ["aten.t_.default", "aten.zero_.default", "aten.detach_.default"])
def test_a_graph_that_changes_its_weights_in_place_is_not_verified(audit, op):
    change = [("grad", False), ("state", "1.weight"), (op, LAST), ("end",)]
    assert not audit(lambda tip: before_return(tip, *change))
