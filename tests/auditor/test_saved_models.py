"""`--model` as scripts save it: pickled whole, one of several, a tuple, and diffusers' LoRA."""

import copy
import json
from collections import OrderedDict

import peft
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch import nn

import polstore
from tests.auditor.test_model_step import audit, train
from tests.models import digits, mlp, sgd


class Reader(nn.Module):
    """It has tied weights, a list that names its weights again, and a mask that it keeps."""

    def __init__(self):
        super().__init__()
        self.rnn = nn.GRU(8, 16, batch_first=True)
        self.head = nn.Linear(16, 10)
        self.again = self.head
        self.norm = nn.BatchNorm1d(16)
        self.mask = torch.ones(8, 8).tril()

    def forward(self, x):
        return self.head(self.norm(self.rnn(x.reshape(-1, 8, 8))[0][:, -1]))


def test_a_model_that_was_pickled_whole_verifies_unless_it_holds_more():
    root, _ = train(model=(model := polstore.build(Reader)), traced=True, epochs=1)
    report = audit(root, model)
    assert report and any("Reader" in limit for limit in report.limits), report.reason
    (other := copy.deepcopy(model)).head.bias.data += 1
    assert audit(root, other).verdict == "rejected"
    changes = {
        "no parameter or buffer": lambda m: setattr(m, "mask", torch.eye(8).roll(1, 0).flip(0)),
        "two things under one name": lambda m: vars(m.head).update(weight=m.head.bias),
        "_forward_hooks could change": lambda m: m.head.register_forward_hook(print),
        "do not form a model": lambda m: m.rnn._modules.update(circle=m),
    }
    for cause, change in changes.items():
        change(other := copy.deepcopy(model))
        with pytest.raises(polstore.UsageError, match=cause):
            audit(root, other)


def two_models(*, trains_the_first=True, is_ordered=True):
    models = polstore.build(mlp), polstore.build(nn.Linear, 10, 10)
    optimizer = sgd(nn.ModuleList(models[0 if trains_the_first else 1 :]))
    with polstore.record("store", models, optimizer, every=1) as run:
        for _ in range(5):
            loader = torch.utils.data.DataLoader(digits(), 25)
            for x, y in run.batches(digits(), 25) if is_ordered else loader:
                optimizer.zero_grad()
                nn.functional.cross_entropy(models[1](models[0](x)), y).backward()
                optimizer.step()
    return run.root, [model.state_dict() for model in models]


def test_a_tuple_is_the_whole_and_one_model_verifies_as_a_part_once_all_is_replayed():
    root, (first, second) = two_models()
    assert audit(root, (first, second)) and not audit(root, (second, first))
    report = audit(root, first, seed=0)
    assert report.verdict == "inconclusive" and "--all --exact" in report.reason
    whole = audit(root, (first, second), all=True)
    part = audit(root, second, all=True)
    assert part and "only the part 1" in part.explanations["model"]
    assert "110 trained values" in part.explanations["freedom"]
    assert "110 trained values" not in whole.explanations["freedom"]
    # Under the whole model's names it would load as that, with an untrained end.
    report = audit(root, {f"0.{name}": each for name, each in first.items()}, all=True)
    assert report.verdict == "inconclusive", report.reason
    assert not audit(root, second | {"bias": second["bias"] + 1}, all=True)


@pytest.mark.slow
def test_a_part_that_training_left_alone_is_not_its_work():
    root, (first, _) = two_models(trains_the_first=False)
    report = audit(root, first, all=True)
    assert report.verdict == "rejected" and "its start" in report.reason


@pytest.mark.slow
def test_the_seeded_start_of_other_parts_does_not_tie_a_part_to_the_signer():
    root, states = two_models(is_ordered=False)
    assert audit(root, states, all=True).bound_to_signer
    report = audit(root, states[1], all=True)
    assert report and not report.bound_to_signer


@pytest.mark.slow(unless="8")
@pytest.mark.parametrize("alpha", [4, 8])
def test_an_adapter_under_the_names_of_diffusers_needs_the_scale_that_it_would_load_with(alpha):
    def adapted():
        layers = OrderedDict(flat=nn.Flatten(), to_q=nn.Linear(64, 10))
        config = peft.LoraConfig(r=4, lora_alpha=alpha, target_modules=["to_q"])
        return peft.inject_adapter_in_model(config, nn.Sequential(layers))

    root, _ = train(model=(model := polstore.build(adapted)), traced=True, epochs=1)

    def saved(alpha=None, names=("lora.down", "lora.up")):
        factors = model.to_q.lora_A.default.weight, model.to_q.lora_B.default.weight
        tensors = {f"unet.to_q.{name}.weight": t for name, t in zip(names, factors, strict=True)}
        config = {"peft_type": "LORA", "r": 4, "lora_alpha": alpha, "target_modules": ["to_q"]}
        header = json.dumps({f"unet.{key}": value for key, value in config.items()})
        save_file(tensors, "lora.safetensors", alpha and {"lora_adapter_metadata": header})
        return polstore.verify(root, "store", model="lora.safetensors")

    def stated(scale):
        metadata = {"ss_network_alpha": str(4 * scale), "ss_network_dim": "4"}
        save_file(load_file("lora.safetensors"), "stated.safetensors", metadata)
        return polstore.verify(root, "store", model="stated.safetensors")

    saved()
    assert "metadata gives the scale 8" in stated(8).reason
    assert saved(alpha) and "scales to_q by 4" in saved(16).reason
    for report in (saved(), saved(names=("lora_A", "lora_B"))):
        assert report if alpha == 4 else "would load it with the scale 1" in report.reason
