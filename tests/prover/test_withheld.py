"""Private batches and checkpoints that were not kept: challenges, and their answers."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import polstore
from polstore import NotReplayable
from polstore.proof.batches import Batches
from polstore.proof.reader import Withheld
from polstore.store.objects import Ref
from tests.models import convnet, digits
from tests.prover.loops import logged, loop, start


def readable_intervals(run):
    proof = logged(run)[0]
    found = set()
    batches = Batches(proof.store, proof.header, proof.datasets)
    for index, log in enumerate(proof.logs()):
        for each in log.passes:
            try:
                batches.fetch(each)
                found.add(index)
            except Withheld:
                pass
    return found


def files():
    return {path for path in Path("proofs").rglob("*") if path.is_file()}


@pytest.mark.parametrize("own_loader", [False, True])
def test_only_challenged_batches_leave_the_prover_who_is_told_their_share(become, cli, own_loader):
    loader = torch.utils.data.DataLoader(digits(), 5, shuffle=True)
    run = loop(
        batches=lambda run: loader if own_loader else run.batches(digits(), 5),
        every=2,
        keep_data=False,
    )
    assert not readable_intervals(run)
    columns = [
        ref for dataset in logged(run)[0].datasets for c in dataset.columns for ref in c.refs()
    ]
    assert not any(logged(run)[0].store.is_whole(ref) for ref in columns)
    revealed = set()
    for auditor in ("first", "second"):
        become(auditor)
        options = {"intervals": 6, "challenge": "ask.json"}
        asking = polstore.verify(run.root, "proofs", **options)
        chosen = {interval.index for interval in asking.intervals}
        if chosen <= revealed:
            continue
        assert asking.verdict == "inconclusive" and "polstore reveal" in asking.reason
        become("me")
        before = files()
        told = cli("reveal", "ask.json", "--store", "proofs", "--dry-run").err
        assert files() == before
        assert f"{len(chosen - revealed) * 10} of 200 rows" in told
        assert f"earlier challenges, {len(chosen | revealed) / 20:.1%}" in told
        assert cli("reveal", "ask.json", "--store", "proofs").code == 0
        revealed |= chosen
        assert readable_intervals(run) == revealed
        become(auditor)
        Path("ask.json").write_text("the auditor never reads this file")
        answered = polstore.verify(run.root, "proofs", **options)
        assert answered.verdict == "verified"
        assert {interval.index for interval in answered.intervals} == chosen


def test_a_prover_who_answers_another_question_gets_no_new_draw(become, cli):
    run = loop(batches=lambda run: run.batches(digits(), 5), every=2, keep_data=False)
    become("auditor")
    first = polstore.verify(run.root, "proofs", intervals=6, challenge="ask.json")
    asked = json.loads(Path("ask.json").read_text())
    dodged = asked["batches"][2]
    Path("ask.json").write_text(
        json.dumps(asked | {"batches": [i for i in range(20) if i != dodged]})
    )
    become("me")
    cli("reveal", "ask.json", "--store", "proofs")
    become("auditor")
    for _ in range(3):
        again = polstore.verify(run.root, "proofs", intervals=6, challenge="ask.json")
        assert (again.verdict, again.seed) == ("inconclusive", first.seed)
    assert json.loads(Path("ask.json").read_text())["batches"] == [dodged]


def test_an_auditor_who_has_the_data_needs_no_answer(audit, tmp_path):
    np.savez("data.npz", *digits().tensors)
    run = loop(keep_data=False)
    assert "--challenge FILE" in audit(run.root, expect="inconclusive")["reason"]
    audit(run.root, data=str(tmp_path / "data.npz"), strict=True)


@pytest.mark.parametrize(
    ("user", "change", "message"),
    [
        ("stranger", {}, "POLSTORE_HOME that recorded"),
        ("me", {"batches": [2]}, "does not have"),
        ("me", {"more": 1}, "as a challenge"),
    ],
)
def test_a_challenge_that_cannot_be_answered_changes_nothing(become, cli, user, change, message):
    run = loop(keep_data=False)
    polstore.verify(run.root, "proofs", challenge="ask.json")
    Path("ask.json").write_text(json.dumps(json.loads(Path("ask.json").read_text()) | change))
    before = files()
    _ = become(user)
    result = cli("reveal", "ask.json", "--store", "proofs")
    assert (result.code, message in result.err, files()) == (2, True, before)


def test_keep_every_stores_one_checkpoint_in_m_and_an_exact_auditor_regenerates_the_rest(audit):
    run = loop(start(convnet), every=1, keep_every=5, epochs=3)
    proof = logged(run)[0]
    assert [link.step for link in proof.links if proof.store.is_whole(Ref(link.state))] == [
        0,
        5,
        10,
        15,
        20,
        21,
    ]
    assert len(audit(run.root, strict=True)["intervals"]) == 21
    assert audit(run.root, all=False, intervals=3)["claims"]["replay"] == "exact"


def test_an_inexact_auditor_asks_for_the_checkpoints_that_were_not_kept(become, cli):
    torch.set_num_threads(2)
    try:
        run = loop(start(convnet), every=2, keep_every=4, epochs=3)
    finally:
        torch.set_num_threads(1)
    options = {"threads": 1, "intervals": 4, "challenge": "ask.json"}
    become("auditor")
    assert "withheld checkpoints" in polstore.verify(run.root, "proofs", **options).reason
    become("me")
    assert cli("reveal", "ask.json", "--store", "proofs", "--json").json["checkpoints"] > 0
    become("auditor")
    report = polstore.verify(run.root, "proofs", **options)
    assert (report.verdict, report.claims.replay) == ("verified", "tolerance"), report.reason


def nudge_unseen(gradient):
    gradient.numpy()[:] *= 1 + 1e-6


def test_keep_every_is_refused_for_a_run_that_does_not_repeat_exactly():
    model = start()
    model[1].weight.register_hook(nudge_unseen)
    with pytest.raises(NotReplayable, match="keep_every needs a run that repeats exactly"):
        loop(model, keep_every=2)


def test_a_run_that_repeats_only_within_tolerance_says_so(audit, capsys):
    model = start()
    model[1].weight.register_hook(nudge_unseen)
    run = loop(model)
    assert "within tolerance" in capsys.readouterr().err
    assert audit(run.root, exact=False)["claims"]["replay"] == "tolerance"
