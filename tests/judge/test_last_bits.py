"""A replay is given the described numbers. Logged bits beyond those are paid for."""

import random

import numpy as np
import pytest
import torch
from torch import nn

import polstore
from tests.models import digits, loss_fn

LAST_PLACE = 2.0**-27


def record(rate, dtype=torch.float32, epochs=8, **options):
    np.savez("data.npz", *digits().tensors)
    model = polstore.build(lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 10, dtype=dtype)))
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)

    def loss(model, batch):
        return loss_fn(model, (batch[0].to(dtype), batch[1]))

    with polstore.record("proofs", model, optimizer, loss, **{"every": 5} | options) as run:
        for _ in range(epochs):
            for batch in run.batches(digits(), 8):
                optimizer.param_groups[0]["lr"] = rate(run.step)
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()
    return run.root


def audit(root, **options):
    return polstore.verify(root, "proofs", data="data.npz", seed=0, **options)


def jittery(step):
    return (0.1 - step / 4000) * (1 + 2e-13 * random.random())


def test_bits_that_rounding_absorbs_never_reach_the_replay_and_cost_nothing():
    report = audit(record(jittery), all=True, exact=True)
    assert report.assurance == "complete"
    assert report.freedom_bits < audit(record(lambda _: 0.1), all=True).freedom_bits + 200


def test_the_way_that_a_rate_on_an_edge_rounds_is_paid_for():
    def on_an_edge(step):
        return (2**24 - 8192 * (step + 1) + 0.5 + random.choice([1e-6, -1e-6])) * LAST_PLACE

    report = audit(record(on_an_edge), all=True, exact=True)
    assert report.freedom_bits > audit(record(jittery), all=True).freedom_bits + 200


def test_bits_that_a_replay_needs_are_paid_for_and_a_sample_pays_for_the_whole_run():
    root = record(jittery, torch.float64)
    whole = audit(root, all=True, exact=True)
    sampled = audit(root, intervals=4, exact=True)
    assert (whole.claims.replay, whole.claims.freedom) == ("exact", "over budget")
    assert "last bits" in whole.explanations["freedom"]
    assert sampled.freedom_bits == pytest.approx(whole.freedom_bits, rel=0.1)
    # Without them it is within the tolerance, which is what another machine would get.
    report = audit(root)
    assert (report.assurance, report.claims.replay) == ("bound", "tolerance")


@pytest.mark.parametrize("keep_every", [1, 5])
def test_a_few_such_bits_are_afforded_even_between_the_checkpoints_of_a_thin_proof(keep_every):
    root = record(lambda step: 0.1 + 1e-14 * (step == 17), torch.float64, 1, keep_every=keep_every)
    plain = record(lambda _: 0.1, torch.float64, 1, keep_every=keep_every)
    report = audit(root)
    assert report.assurance == "complete"
    assert 8 < report.freedom_bits - audit(plain).freedom_bits < 200
