"""A folder is vouched for with all that a loader would read in it."""

import json
from pathlib import Path

import pytest
import transformers
from torch.utils.data import TensorDataset

import polstore
from tests import models


@pytest.fixture
def root():
    sizes = {"vocab_size": 20, "n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 8}
    model = polstore.build(transformers.GPT2LMHeadModel, transformers.GPT2Config(**sizes))
    tokens = (16 * models.digits(32).tensors[0]).long().flatten(1)[:, 16:24]
    optimizer = models.sgd(model)
    with polstore.record("proofs", model, optimizer) as run:
        for (batch,) in run.batches(TensorDataset(tokens), 16):
            optimizer.zero_grad()
            model(batch, labels=batch).loss.backward()
            optimizer.step()
    model.save_pretrained("out")
    return run.root


def audit(root, model="out"):
    return polstore.verify(root, "proofs", model=model)


def test_a_config_that_makes_another_model_is_named(root):
    saved = json.loads((path := Path("out/config.json")).read_text())
    path.write_text(json.dumps(saved | {"use_cache": False, "transformers_version": "4.0.0"}))
    assert audit(root).verdict == "verified"
    changes = {
        "n_head": 4,
        "activation_function": "relu",
        "layer_norm_epsilon": 1.0,
        "auto_map": {"AutoModel": "own.Model"},
    }
    for name, value in changes.items():
        path.write_text(json.dumps(saved | {name: value}))
        report = audit(root)
        assert report.verdict == "inconclusive" and name in report.reason, report.reason
    assert audit(root, "out/model.safetensors").verdict == "verified"


def test_a_list_of_modules_may_add_no_weights(root):
    def add(*kinds):
        modules = [
            {"type": f"sentence_transformers.models.{kind}", "path": kind if place else ""}
            for place, kind in enumerate(("Transformer", *kinds))
        ]
        Path("out/modules.json").write_text(json.dumps(modules))
        return audit(root)

    assert add("Pooling", "Normalize").verdict == "verified"
    report = add("Pooling", "Dense")
    assert report.verdict == "inconclusive" and "Dense" in report.reason
