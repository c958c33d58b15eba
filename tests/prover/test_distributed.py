"""Real gloo processes on loopback: two under torchrun, and four on their own."""

import json
import os
import socket
import subprocess
import sys

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import polstore
from polstore.overview import work
from polstore.proof.reader import Proof
from polstore.store.objects import Store
from tests.environment import IS_THOROUGH, PROJECT
from tests.models import digits, loss_fn
from tests.prover.ranks_script import net

SCRIPT = ("-m", "tests.prover.ranks_script")
TRACED = ("traced", *("traced_no_sync", "traced_clipping", "traced_statistics") * IS_THOROUGH)


class Launched:
    def __init__(self, folder, ranks, commands):
        self.folder = folder
        self.ranks = ranks
        shared = os.environ | {
            "PYTHONPATH": str(PROJECT),
            "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        }
        with open(folder / "output", "w") as output:
            processes = [
                subprocess.Popen(
                    [sys.executable, *command],
                    cwd=folder,
                    env=shared | own,
                    stdout=output,
                    stderr=output,
                )
                for command, own in commands
            ]
            try:
                for process in processes:
                    process.wait(500)
            finally:
                for process in processes:
                    process.terminate()

    def result(self, case, rank=0):
        if "fsdp" in case and torch.__version__ < "2.9":
            assert "Upgrade torch" in (self.folder / "output").read_text()
            pytest.skip("this torch's FSDP sums gradients on CPUs, and is refused")
        file = self.folder / f"{case}.{rank}.json"
        assert file.exists(), (self.folder / "output").read_text()[-5000:]
        return json.loads(file.read_text())

    def results(self, case):
        return [self.result(case, rank) for rank in range(self.ranks)]


def under_torchrun(folder, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    torchrun = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        port,
    ]
    return Launched(folder, 2, [([*torchrun, *arguments], {})])


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    cases = "ddp", "no_sync", "resumed", *TRACED, "synchronised", "fsdp", "fsdp_resumed"
    return under_torchrun(tmp_path_factory.mktemp("two"), *SCRIPT, *cases)


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    """Not under torchrun, which would stop the survivors itself when a rank dies."""
    command = [*SCRIPT, "ddp", "fsdp", "full", "dead"]
    ranks = [(command, {"RANK": str(rank), "WORLD_SIZE": "4"}) for rank in range(4)]
    return Launched(tmp_path_factory.mktemp("four"), 4, ranks)


PORTABLE = "portable", "portable_no_sync", "portable_synchronised"


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    ranks = [([*SCRIPT, *PORTABLE], {"RANK": str(rank), "WORLD_SIZE": "3"}) for rank in range(3)]
    return Launched(tmp_path_factory.mktemp("three"), 3, ranks)


@pytest.mark.slow
@pytest.mark.parametrize("case", PORTABLE)
def test_three_portable_ranks_replay_exactly(three, audit, case):
    assert audit(three.result(case), three.folder / case)["claims"]["start"] == "seed"


def test_two_ranks_make_one_proof_that_one_process_replays_exactly(two, audit):
    (root,) = {result["root"] for result in two.results("ddp")}
    report = audit(root, two.folder / "ddp", strict=True, model=str(two.folder / "ddp.pt"))
    assert report["step"] == 18
    passes = Proof(Store.open(two.folder / "ddp"), root).log(0).steps[0].passes
    assert [each.rank for each in passes] == [0, 1] and passes[0].batch.digest != passes[
        1
    ].batch.digest


def test_work_is_counted_over_all_ranks(two):
    with FlopCounterMode(display=False) as one_epoch:
        loss_fn(net(), digits().tensors).backward()
    found = work.of(Proof(Store.open(two.folder / "ddp"), two.result("ddp")["root"]))
    assert found.samples == 2 * len(digits())
    assert found.flops == pytest.approx(2 * one_epoch.get_total_flops(), rel=0.01)


def test_the_state_is_written_once_and_ranks_meet_only_at_checkpoints_and_the_first_trial(two):
    first, second = two.results("ddp")
    assert second["written"] < first["written"] / 20
    met = first["meetings"]
    assert [step for step in range(2, 19) if met[step - 1] > met[step - 2]] == [
        2,
        3,
        6,
        9,
        12,
        15,
        18,
    ]


def test_accumulation_without_sync_in_an_encrypted_run(two, become, module_home):
    become(module_home)
    report = polstore.verify(
        two.result("no_sync"), two.folder / "no_sync", all=True, exact=True, strict=True
    )
    assert (report.verdict, report.step) == ("verified", 10), report.reason


@pytest.mark.parametrize(("case", "unbroken"), [("resumed", "ddp"), ("fsdp_resumed", "fsdp")])
def test_a_resumed_run_ends_at_the_same_root(two, case, unbroken):
    assert two.results(case) == [two.result(unbroken)["root"]] * 2


@pytest.mark.slow
def test_four_ranks_replay_within_tolerance(four, audit):
    report = audit(four.result("ddp")["root"], four.folder / "ddp", exact=False, strict=True)
    assert max(interval["error"] for interval in report["intervals"]) < 1e-3


@pytest.mark.slow(unless="2")
@pytest.mark.parametrize("ranks", ["two", "four"])
def test_sharded_ranks_write_their_own_parts_of_whole_tensors(request, audit, ranks):
    launched = request.getfixturevalue(ranks)
    results = launched.results("fsdp")
    store = launched.folder / "fsdp"
    written = [result["written"] for result in results]
    assert max(written) < 1.5 * sum(written) / launched.ranks
    audit(results[0]["root"], store, exact=False, strict=True)
    stored = polstore.mount(store).state_dict(results[0]["root"])
    trained = torch.load(launched.folder / "fsdp.pt")
    assert stored.keys() == trained.keys() and all(
        stored[name].equal(trained[name]) for name in stored
    )


@pytest.mark.slow
def test_a_rank_that_cannot_write_stops_all_and_the_last_root_stands(four, audit):
    results = four.results("full")
    assert all("No space left" in result["error"] for result in results)
    assert all(results[rank]["error"].startswith("rank 1 failed") for rank in (0, 2, 3))
    assert audit(results[0]["root"], four.folder / "full", exact=False)["step"] == 3


@pytest.mark.slow
def test_a_rank_that_dies_stops_the_others_and_the_last_root_stands(four, audit):
    for rank in (0, 2, 3):
        result = four.result("dead", rank)
        assert "another rank stopped" in result["error"] and result["root"] in result["error"]
    assert audit(result["root"], four.folder / "dead", exact=False)["step"] == 3


@pytest.mark.parametrize("case", TRACED)
def test_an_unchanged_loop_on_two_ranks(two, audit, dataset, case):
    [root] = set(two.results(case))
    own = {} if case == "traced_statistics" else {"data": dataset}
    report = audit(root, two.folder / case, model=str(two.folder / f"{case}.pt"), **own)
    assert report["assurance"] == ("complete" if own else "replayable")


@pytest.mark.slow
def test_sync_batch_norm_takes_statistics_over_all_ranks_and_replays_exactly(two):
    result = two.result("synchronised")
    assert result["gap"] < 1e-5
    assert polstore.verify(result["root"], two.folder / "synchronised", all=True, exact=True)


@pytest.mark.slow
def test_the_adapters_reach_complete_on_two_ranks(audit, dataset, tmp_path):
    roots = under_torchrun(tmp_path, "-m", "tests.prover.adapter_ranks_script").result("roots")
    for name, data, steps in (
        ("lightning", dataset, 10),
        ("trainer", str(tmp_path / "train.parquet"), 8),
    ):
        report = audit(roots[name], data=data)
        assert (report["assurance"], report["step"]) == ("complete", steps), report["to_raise"]
        assert Proof(Store.open("proofs"), roots[name]).header.ranks == 2
