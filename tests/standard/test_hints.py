"""A hint is hostile input, and the finders of a standard recipe may lie."""

import socket

import pytest
from msgspec.structs import replace

from polstore.auditor import audit as auditing
from polstore.proof import documents as d
from polstore.prover import hinting
from polstore.standard import Departs, confinement, examination, model
from polstore.standard.method import Method
from polstore.standard.start import Source
from tests.standard.runs import audit, record
from tests.standard.test_departures import DEPARTURES

RECIPE = d.Recipe((d.Slot("weight", "parameter", d.Layout("float32", (4, 4))),), ())
LLAMA = {"model_type": "llama", "num_hidden_layers": 1}


def llama(lora=None, **settings):
    return d.Hint((), "transformers", "LlamaForCausalLM", LLAMA | settings, lora)


HOSTILE = {
    "remote code": (llama(auto_map={"AutoModel": "a/b--c.D"}), "auto_map, which is not a listed"),
    "a kernel": (llama(attn_implementation="someone/kernel"), "not torch's own"),
    "a private kernel": (llama(_attn_implementation="someone/kernel"), "not a listed one"),
    "quantization": (llama(quantization_config={}), "not a listed one"),
    "endless layers": (llama(num_hidden_layers=10**9), "past the limit"),
    "many layers": (llama(num_hidden_layers=4000), "far larger"),
    "a huge model": (llama(vocab_size=2**22), "is not as in"),
    "a wrong type": (llama(hidden_size="wide"), "fails with the libraries here"),
    "another class": (replace(llama(), name="LlamaModel"), "no LlamaModel for a listed task"),
    "a pattern": (llama({"target_modules": "(a+)+$"}), "list LoRA's modules"),
    "another adapter": (llama({"target_modules": ["q_proj"], "revision": "x"}), "not a listed"),
    "timm's hub": (d.Hint((), "timm", "hf-hub:a/b"), "has no model"),
    "timm's weights": (d.Hint((), "timm", "resnet18", {"checkpoint_path": "x"}), "not a listed"),
    "many classes": (d.Hint((), "torchvision", "resnet18", {"num_classes": 10**9}), "far larger"),
    "another layer": (d.Hint((), "torch.nn", "Threshold"), "not a stock one"),
    "a device": (d.Hint((), "torch.nn", "Linear", {"device": "cpu"}), "not a stock one"),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_a_hostile_hint_is_refused_before_it_takes_memory(name):
    hint, words = HOSTILE[name]
    with pytest.raises(Departs, match=words):
        model.require_fitting(hint, RECIPE)


def test_a_library_cannot_reach_even_this_machine_while_it_follows_a_hint():
    with socket.create_server(("127.0.0.1", 0)) as server:
        with pytest.raises(Departs, match="download"), confinement.offline():
            socket.create_connection(server.getsockname())
        socket.create_connection(server.getsockname()).close()


def test_a_false_hint_only_makes_the_recipe_custom(monkeypatch):
    false = d.Hint((), "torch.nn", "Linear", {"in_features": 64, "out_features": 10})
    monkeypatch.setattr(hinting, "hint_for", lambda _: false)
    report = audit(record(epochs=1), require_recipe=None)
    assert (report.assurance, report.claims.recipe) == ("complete", "custom")


@pytest.mark.parametrize("name", ["a planted start", "a tiny extra term"])
def test_lying_finders_make_no_run_standard(monkeypatch, name):
    honest = auditing.FINDERS.standard

    def methods(*given):
        yield from (Method(("input", "labels"), loss) for loss in ("nll_loss", "own", "mse_loss"))
        yield from honest.methods(*given)

    def sources(proof, draws):
        return dict.fromkeys(draws, Source(1, -5)) | honest.sources(proof, draws)

    liars = auditing.FINDERS._replace(standard=examination.Finders(methods, sources))
    monkeypatch.setattr(auditing, "FINDERS", liars)
    changes, words = DEPARTURES[name]
    report = audit(record(**changes, epochs=1))
    assert (report.verdict, report.claims.recipe) == ("inconclusive", "custom")
    assert words in report.reason
