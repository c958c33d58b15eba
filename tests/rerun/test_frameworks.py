"""Small trainers of the kinds that people use, none of which knows of polstore."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.environment import PROJECT, require
from tests.rerun.folders import COMMAND, Folder, require_sandbox
from tests.servers import free_ports

DIGITS = """
import os, sys
import numpy as np
import torch
from torch import nn

rows = torch.tensor(np.loadtxt("digits.csv", np.float32, delimiter=","))
images, labels = rows[:, 1:] / 16, rows[:, 0].long()
def network():
    hidden = nn.Linear(64, 512), nn.Tanh(), nn.Linear(512, 256), nn.Tanh()
    return nn.Sequential(*hidden, nn.Linear(256, 10))
"""
COMPILED = f"""{DIGITS}
torch.manual_seed(int(sys.argv[2]))
torch.backends.cudnn.benchmark = True
assert torch.are_deterministic_algorithms_enabled() and not torch.backends.cudnn.benchmark
model = torch.compile(network(), disable=sys.argv[3] != "compile")
optimizer = torch.optim.AdamW(model.parameters())
for step in range(6):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(images), labels).backward()
    optimizer.step()
    torch.save({{"model": model.state_dict(), "optimizer": optimizer.state_dict()}}, "last.pt")
"""
SHARDED = f"""{DIGITS}
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch.distributed.checkpoint.state_dict import get_state_dict
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

dist.init_process_group("gloo")
torch.manual_seed(int(sys.argv[1]))
model = fully_shard(network(), mp_policy=MixedPrecisionPolicy(torch.bfloat16, torch.float32))
optimizer, own = torch.optim.AdamW(model.parameters()), slice(dist.get_rank(), None, 2)
for step in range(1, 4):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(images[own]).float(), labels[own]).backward()
    optimizer.step()
    weights, moments = get_state_dict(model, optimizer)
    state = {{"model": weights, "optimizer": moments}}
    dcp.async_save(state, checkpoint_id=f"out/step-{{step}}").result()
dist.destroy_process_group()
"""
LIGHTNING = f"""{DIGITS}
import lightning

class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = network()
    def training_step(self, batch):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1])
    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters())

lightning.seed_everything(int(sys.argv[2]))
loader = torch.utils.data.DataLoader([*zip(images, labels)], 8, shuffle=True, num_workers=1)
lightning.Trainer(max_epochs=4, accelerator="cpu").fit(Module(), loader)
"""
# It stands for srun, and starts two nodes.
TWO_NODES = """#!/bin/sh
export PET_NNODES=2 PET_MASTER_ADDR=127.0.0.1 PET_MASTER_PORT={port} GLOO_SOCKET_IFNAME=lo
PET_NODE_RANK=1 "$@" &
PET_NODE_RANK=0 "$@" && wait $!
"""


def folder_with(source, **options):
    folder = Folder("p", resume=None, output=None, **options)
    (folder / "train.py").write_text(source)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["eager", "compile"])
def test_a_torch_trainer_with_deterministic_kernels_that_overwrites_one_file(mode):
    folder = folder_with(COMPILED, checkpoints="last.pt").record(mode, flags=["--deterministic"])
    report = folder.audit(model=folder / "last.pt")
    assert report.assurance == "complete", report.explanations


@pytest.mark.slow
def test_lightning_with_its_own_names_for_checkpoints():
    pattern = "lightning_logs/version_*/checkpoints/epoch=*-step={step}.ckpt"
    folder = folder_with(LIGHTNING, checkpoints=pattern).record(command=COMMAND)
    report = folder.audit(model=next(folder.path.rglob("*.ckpt")))
    assert report.assurance == "complete" and folder.steps[-1] == 152, report.reason


@pytest.mark.slow
def test_fsdp2_on_two_nodes_through_a_launcher():
    launcher = Path("launch").absolute()
    launcher.write_text(TWO_NODES.format(port=free_ports(1)[0]))
    launcher.chmod(0o755)
    command = "torchrun", "train.py", "{seed}"
    folder = folder_with(SHARDED, launcher=launcher).record(command=command)
    assert folder.steps == [1, 2, 3] and folder.proof.trainer.command == command
    cluster = {"launcher": str(launcher), "sandbox": "network", "model": folder / "out/step-3"}
    report = folder.audit(**cluster, source=folder.path, command=command)
    assert (report.assurance, report.claims.recipe) == ("complete", "yours"), report.reason
    assert folder.audit(**cluster).assurance == "replayable"


@pytest.mark.slow
def test_the_guides_example_of_trl_fine_tunes_a_model_from_the_hub(monkeypatch):
    from huggingface_hub import hf_hub_download

    require_sandbox()
    try:
        hf_hub_download("distilbert/distilgpt2", "model.safetensors")
    except OSError:
        require(False, "distilbert/distilgpt2 from Hugging Face")
    Path("data").mkdir()
    lines = (PROJECT / "LICENSE").read_text().splitlines()[:16]
    Path("data/train.jsonl").write_text(
        "\n".join(json.dumps({"text": x}) for x in lines if x.strip())
    )
    guide = (PROJECT / "docs/guides/recording.md").read_text()
    commands = re.search(r"```bash\n(.*?)```", guide, re.S)[1]
    commands = commands.replace(
        "--seed {seed}", "--seed {seed} --use_cpu --bf16 false --save_steps 2"
    )
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    monkeypatch.setenv("POLSTORE_HOME", str(Path.cwd().with_name("home")))
    done = subprocess.run(["bash", "-ec", commands], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "verified: assurance complete" in done.stdout and "It builds on hf://" in done.stdout
