"""Each field of a valid proof is changed in turn, and the proof is signed again."""

import base64
import re

import pytest
import torch
from torch import nn

import polstore
from polstore.errors import UsageError
from tests.auditor.editing import leaves, sign, unfold
from tests.models import digits, loss_fn

# A proof that still verifies must still be true. These are the only fields where it can be.
STILL_TRUE = {
    r"\.header\.name|\.final|\.steps\.\d\.epoch": "the signer's own labels",
    r"\.environment\.|\.generator": "hints that can only help a replay to match",
    r"\.foreach|\.fused": "another implementation of the same step",
    r"\.columns\.\d\.chunk_bytes": "another size that gives the same grid",
    r"\.starts\.0\.nodes\.[01]\.args\.0\.": "more memory, of which the same part is filled",
    r"\.turn": "it seeds random draws, and this model makes none",
    r"\.hint\.": "a suggestion, which the audit tries and drops if it is wrong",
    r"\.checksums\.": "the signer's word, used only to locate a difference",
    r"\.resume\.": "only the prover reads it",
}


def another(value):
    if isinstance(value, bool) or value is None:
        return not value
    if isinstance(value, int):
        return value + 1
    if isinstance(value, float):
        return value * 1.5 + 0.01
    if re.fullmatch(r"(ed25519:)?[0-9a-f]{64}", value):
        return value[:-1] + "01"[value[-1] == "0"]
    if len(value) > 8 and re.fullmatch(r"[\w+/]+=*", value) and not len(value) % 4:
        raw = base64.b64decode(value.replace("_", "/"))
        return base64.b64encode(raw[:3] + bytes([raw[3] ^ 0x20]) + raw[4:]).decode()
    return {"float32": "int32", "int64": "float64"}.get(value, value + "x")


@pytest.mark.slow
def test_no_false_statement_is_verified(prover):
    with prover():
        torch.manual_seed(0)
        model = polstore.build(lambda: nn.Sequential(nn.Flatten(), nn.Linear(64, 10)))
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9, weight_decay=0.01)
        with polstore.record("store", model, optimizer, loss_fn, every=1) as run:
            for number, batch in enumerate(run.batches(digits(24), 8)):
                run.loss(batch).backward()
                if number == 2:
                    run.clip_grad_norm_(0.5)
                if number != 1:
                    optimizer.step()
                    optimizer.zero_grad()
        tip = unfold("store", run.root)
        passed = []
        fields = list(leaves(tip))
        assert len(fields) > 200 and sign("store", tip) == run.root
        for path, holder, key in fields:
            holder[key] = another(honest := holder[key])
            try:
                if polstore.verify(sign("store", tip), "store", all=True, seed=0):
                    passed.append(path)
            except UsageError as error:
                assert path == ".format" and "Upgrade" in str(error)
            holder[key] = honest
    false = [path for path in passed if not re.search("|".join(STILL_TRUE), path)]
    assert not false, "\n".join(false)
