"""`--model` with what transformers and peft write, and with the same files tampered with."""

import copy
import json
import shutil
from pathlib import Path

import peft
import pytest
import torch
import torch.distributed.checkpoint as dcp
import transformers as t
from safetensors.torch import load_file, save_file
from torch.utils.data import TensorDataset

import polstore
from polstore.files.checkpoints import weights

pytestmark = pytest.mark.filterwarnings("ignore")

SIZES = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2}
TEXT = {"vocab_size": 32, "num_attention_heads": 2, "bos_token_id": 1, "eos_token_id": 1, **SIZES}
TOKENS = torch.randint(32, (32, 6), generator=torch.Generator().manual_seed(0))


def language_loss(model, batch):
    return model(input_ids=batch[0], labels=batch[0]).loss


def image_loss(model, batch):
    pixels = batch[0].float().repeat(1, 8).view(-1, 3, 4, 4) / 32
    return model(pixels, labels=batch[0][:, 0] % 2).loss


def train(model, loss_fn=language_loss, *, traced=False, at_two=lambda: None):
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=0.01)
    with polstore.record(
        "store", model.train(), optimizer, None if traced else loss_fn, every=2
    ) as run:
        for batch in run.batches(TensorDataset(TOKENS), 8):
            optimizer.zero_grad()
            (loss_fn(model, batch) if traced else run.loss(batch)).backward()
            optimizer.step()
            if run.step == 2:
                at_two()
    return run.root


def tampered(folder, change, config=None):
    """A copy of the folder, after `change` to its tensors and `config` to its adapter's."""
    shutil.rmtree(changed := Path("tampered"), ignore_errors=True)
    shutil.copytree(folder, changed)
    [file] = changed.glob("*.safetensors")
    tensors = {name: tensor.clone() for name, tensor in load_file(file).items()}
    change(tensors)
    save_file(tensors, file)
    if config:
        settings = changed / "adapter_config.json"
        settings.write_text(json.dumps(json.loads(settings.read_text()) | config))
    return changed


def largest(tensors, part=""):
    return max((name for name in tensors if part in name), key=lambda name: tensors[name].numel())


def one_weight(tensors):
    tensors[largest(tensors, ".1.")].view(-1)[-1] += 0.01


def swapped_layers(tensors):
    first = largest(tensors, ".0.")
    second = first.replace(".0.", ".1.", 1)
    tensors[first], tensors[second] = tensors[second], tensors[first]


def swapped_halves(tensors):
    name = largest(tensors, ".0.")
    tensors[name] = tensors[name].roll(len(tensors[name]) // 2, 0)


def other_names(tensors):
    tensors["mine.weight"] = tensors.pop(largest(tensors, ".0."))


def one_more(tensors):
    tensors["stowaway"] = torch.ones(3)


def assert_no_change_verifies(root, folder, **options):
    for change in (one_weight, swapped_layers, swapped_halves, other_names, one_more):
        report = polstore.verify(root, "store", model=tampered(folder, change), **options)
        assert not report, change.__name__
        if change in (one_weight, swapped_layers, swapped_halves):
            assert report.verdict == "rejected", (change.__name__, report.reason)


def old_bert():
    """Its published files say gamma and beta, and so does what is saved of a model from them."""
    t.BertForMaskedLM(t.BertConfig(**TEXT)).save_pretrained("base")
    old = {
        name.replace("Norm.weight", "Norm.gamma").replace("Norm.bias", "Norm.beta"): tensor.clone()
        for name, tensor in load_file("base/model.safetensors").items()
    }
    save_file(old, "base/model.safetensors", {"format": "pt"})
    return t.BertForMaskedLM.from_pretrained("base")


def built(kind, config):
    return lambda: polstore.build(lambda: kind(config))


MODELS = {
    "BERT": old_bert,
    "ViT": built(
        t.ViTForImageClassification,
        t.ViTConfig(image_size=4, patch_size=2, num_attention_heads=2, **SIZES),
    ),
    "GPT-NeoX": built(t.GPTNeoXForCausalLM, t.GPTNeoXConfig(**TEXT)),
    "Mixtral": built(
        t.MixtralForCausalLM,
        t.MixtralConfig(
            num_key_value_heads=2, num_local_experts=2, experts_implementation="eager", **TEXT
        ),
    ),
}


@pytest.mark.slow(unless="Mixtral")
@pytest.mark.parametrize("kind", MODELS)
def test_save_pretrained_verifies_at_the_end_and_earlier_and_no_change_to_it_does(kind):
    model = MODELS[kind]()
    loss_fn = image_loss if kind == "ViT" else language_loss
    root = train(model, loss_fn, traced=True, at_two=lambda: model.save_pretrained("best"))
    model.save_pretrained("last")
    assert load_file("last/model.safetensors").keys() - model.state_dict().keys()
    given = {"base": "base"} if kind == "BERT" else {}
    for folder, step in (("last", 4), ("best", 2)):
        report = polstore.verify(root, "store", model=folder, **given)
        assert (report.verdict, report.model_step) == ("verified", step), report.reason
    assert_no_change_verifies(root, "last", **given)
    if kind != "BERT":
        Path("last/config.json").unlink()
        report = polstore.verify(root, "store", model="last")
        assert report.verdict == "inconclusive" and "config.json" in report.reason


def test_joined_halves_may_not_change_places():
    root = train(model := MODELS["Mixtral"](), traced=True)
    model.save_pretrained("last")

    def swap(tensors):
        gate = largest(tensors, ".w1.")
        up = gate.replace(".w1.", ".w3.")
        tensors[gate], tensors[up] = tensors[up], tensors[gate]

    assert polstore.verify(root, "store", model=tampered("last", swap)).verdict == "rejected"


def with_lora(kind, dtype=torch.float32, **options):
    torch.manual_seed(0)
    if kind == "GPT-2":
        base = t.GPT2LMHeadModel(t.GPT2Config(**TEXT))
        targets = ["c_attn", "c_proj"]
    else:
        base = t.LlamaForCausalLM(t.LlamaConfig(**TEXT))
        targets = ["q_proj", "up_proj"]
    base.to(dtype).save_pretrained("base")
    config = {"r": 4, "lora_alpha": 12, "target_modules": targets} | options
    return peft.get_peft_model(base, peft.LoraConfig(**config))


@pytest.mark.slow(unless="options4")
@pytest.mark.parametrize(
    ("kind", "traced", "options"),
    [
        ("Llama", False, {"modules_to_save": ["lm_head"], "lora_dropout": 0.1, "bias": "all"}),
        ("Llama", True, {"target_modules": ["embed_tokens", "up_proj"], "use_rslora": True}),
        ("Llama", False, {"dtype": torch.bfloat16, "alpha_pattern": {"q_proj": 4}}),
        ("GPT-2", False, {}),
        ("GPT-2", True, {}),
    ],
)
def test_an_adapter_and_its_merge_verify_and_no_change_to_them_does(kind, traced, options):
    root = train(model := with_lora(kind, **options), traced=traced)
    model.save_pretrained("adapter")
    model.merge_and_unload().save_pretrained("merged")
    for folder in ("adapter", "merged"):
        report = polstore.verify(root, "store", model=folder, base="base")
        assert (report.verdict, report.model_step) == ("verified", 4), report.reason
        assert_no_change_verifies(root, folder, base="base")
    rescaled = tampered("adapter", lambda _: None, {"lora_alpha": 13})
    report = polstore.verify(root, "store", model=rescaled, base="base")
    assert not report and "the recipe by" in report.reason


def test_a_merge_has_the_recipes_scale_and_no_room_in_its_last_place():
    root = train(model := with_lora("Llama", torch.bfloat16))
    model.merge_adapter()
    merged = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    model.unmerge_adapter()
    plain = {
        name.removeprefix("base_model.model.").replace(".base_layer", ""): tensor
        for name, tensor in merged.items()
        if "lora_" not in name
    }
    save_file(plain, "right.safetensors")
    assert polstore.verify(root, "store", model="right.safetensors", base="base")
    plain["model.layers.0.mlp.up_proj.weight"].view(torch.int16)[::2] += 1
    save_file(plain, "nudged.safetensors")
    assert not polstore.verify(root, "store", model="nudged.safetensors", base="base")
    for module in (each for each in model.modules() if hasattr(each, "lora_A")):
        module.scaling["default"] *= 1.5
    model.merge_and_unload().save_pretrained("stronger")
    assert not polstore.verify(root, "store", model="stronger", base="base")


def test_an_adapter_that_leaves_trained_weights_out_is_not_the_model():
    model = with_lora("Llama")
    model.base_model.model.model.norm.weight.requires_grad_()
    root = train(model)
    model.save_pretrained("adapter")
    assert not polstore.verify(root, "store", model="adapter", base="base")


@pytest.mark.slow
def test_dora_verifies_as_an_adapter_and_its_merge_is_no_forgery():
    root = train(model := with_lora("Llama", use_dora=True))
    model.save_pretrained("adapter")
    model.merge_and_unload().save_pretrained("merged")
    for folder, verdict in (("adapter", "verified"), ("merged", "inconclusive")):
        report = polstore.verify(root, "store", model=folder, base="base")
        assert report.verdict == verdict, report.reason


def test_factors_that_cancel_give_a_merge_no_room():
    model = with_lora("Llama")
    layer = model.base_model.model.model.layers[0].self_attn.q_proj
    layer.lora_A.default.weight.requires_grad_(False).fill_(1)
    layer.lora_B.default.weight.requires_grad_(False).copy_(torch.tensor([1.0, -1, 0, 0]) * 2**20)
    root = train(model)
    model.merge_and_unload().save_pretrained("merged")
    assert polstore.verify(root, "store", model="merged").model_step == 4
    name = "model.layers.0.self_attn.q_proj.weight"
    stolen = tampered("merged", lambda tensors: tensors[name].normal_(0, 0.02))
    assert polstore.verify(root, "store", model=stolen).model_step is None


ONE_LAYER = "^model.layers.0.self_attn.q_proj"
OTHER_CONFIGS = [
    {"target_modules": ["q_proj"]},
    {"init_lora_weights": "pissa"},
    {"r": None},
    {"alpha_pattern": {ONE_LAYER: 800}},
    {"lora_alpha": 80, "alpha_pattern": {"base_model.*": 12}},
    {"layers_to_transform": [0]},
    {"use_dora": True},
    {"lora_bias": True},
    {"peft_type": "LOHA"},
    {"alora_invocation_tokens": [31]},
    {"modules_to_save": ["mlp"]},
    {"target_modules": ["q_proj", "up_proj", "o_proj"], "init_lora_weights": False},
]


def test_a_config_that_loads_another_adapter_is_not_verified():
    root = train(model := with_lora("Llama"))
    model.save_pretrained("adapter")
    for config in OTHER_CONFIGS:
        report = polstore.verify(root, "store", model=tampered("adapter", len, config), intervals=1)
        assert report.model_step is None and "adapter_config.json" in report.reason, config


@pytest.mark.parametrize(
    "options",
    [
        {"alpha_pattern": {ONE_LAYER: 32}, "lora_bias": True},
        {"layers_to_transform": [1], "layers_pattern": "layers", "init_lora_weights": False},
    ],
)
def test_a_config_is_read_as_peft_reads_it(options):
    root = train(model := with_lora("Llama", **options), traced=True)
    model.save_pretrained("adapter")
    assert polstore.verify(root, "store", model="adapter", base="base").model_step == 4


@pytest.mark.slow(unless="swapped")
@pytest.mark.parametrize("change", ["a new head", "swapped layers"])
def test_an_adapter_is_not_the_model_on_another_base_than_it_was_trained_on(change):
    inner = (model := with_lora("Llama")).base_model.model
    if change == "a new head":
        torch.nn.init.normal_(inner.lm_head.weight, std=0.02)
    else:
        first, second = (layer.mlp.down_proj for layer in inner.model.layers)
        first.weight, second.weight = second.weight, first.weight
    root = train(model)
    model.save_pretrained("adapter")
    report = polstore.verify(root, "store", model="adapter", base="base")
    assert report.verdict == "inconclusive" and "than your --base has" in report.reason


@pytest.mark.slow
def test_a_merge_in_half_precision_verifies():
    root = train(model := with_lora("Llama"))
    merges = [
        lambda model: model.bfloat16().merge_and_unload(),
        lambda model: model.half().merge_and_unload(),
        lambda model: model.merge_and_unload().bfloat16().float(),
    ]
    for merge in merges:
        merge(copy.deepcopy(model)).save_pretrained("merged")
        assert polstore.verify(root, "store", model="merged", base="base")
        assert not polstore.verify(root, "store", model=tampered("merged", one_weight), base="base")


def test_a_folder_with_weights_for_another_loader_too_is_refused():
    ours, theirs = (t.LlamaForCausalLM(t.LlamaConfig(**TEXT)) for _ in range(2))
    theirs.save_pretrained("distributed")
    dcp.save(ours.state_dict(), checkpoint_id="distributed")
    ours.save_pretrained("diffusers")
    Path("diffusers/model.safetensors").rename("diffusers/diffusion_pytorch_model.safetensors")
    torch.save(theirs.state_dict(), "diffusers/pytorch_model.bin")
    Path("nested").mkdir()
    torch.save(theirs.state_dict() | {"model": ours.state_dict()}, "nested/pytorch_model.bin")
    for folder in ("distributed", "diffusers", "nested"):
        with pytest.raises(polstore.UsageError, match=r"not the folder of one model|outside it"):
            weights.read(folder)


def test_a_folder_that_loads_other_files_than_are_compared_is_refused():
    model = t.LlamaForCausalLM(t.LlamaConfig(**TEXT))
    model.save_pretrained("shards", max_shard_size="4KB")
    index = Path("shards/model.safetensors.index.json")
    index.write_text(index.read_text().replace('"model-', '"other/model-'))
    model.save_pretrained("named")
    Path("named/config.json").write_text('{"transformers_weights": "other.safetensors"}')
    model.save_pretrained("adapted")
    Path("adapted/adapter_config.json").write_text("{}")
    for folder in ("shards", "named", "adapted"):
        with pytest.raises(polstore.UsageError, match=r"another folder|other weights"):
            weights.read(folder)
