"""Loops that are recorded as they are, with no loss_fn."""

import os
import warnings
from functools import partial

import pytest
import torch

import polstore
from tests.prover.scripts import SCRIPTS

record = partial(polstore.record, "proofs", every=2)


@pytest.mark.parametrize("name", SCRIPTS)
def test_an_unchanged_loop_verifies_exactly_and_ends_at_its_weights(audit, name):
    torch.manual_seed(0)
    with warnings.catch_warnings(action="error", category=polstore.BreakWarning):
        run, model = SCRIPTS[name](record)
    torch.save(model.state_dict(), "model.pt")
    options = {} if "outside" in name else {"model": os.path.abspath("model.pt")}
    report = audit(run.root, **options)
    assert report["step"] == run.step >= 8 and report["final"]
