"""One rank of a job under torchrun that trains with both adapters, each in a seeded order."""

import json
import os
from pathlib import Path

import lightning
from torch.utils.data import DataLoader

import polstore
from tests.models import digits
from tests.prover.loops import start
from tests.prover.test_frameworks import Module
from tests.prover.test_seeded_order import trainer_with_rows_of_one_length


def with_lightning():
    recorder = polstore.LightningRecorder("proofs", every=4, seeded_order=True)
    ranks = {"accelerator": "cpu", "devices": 2, "strategy": "ddp"}
    trainer = lightning.Trainer(max_epochs=2, callbacks=[recorder], logger=False, **ranks)
    trainer.fit(start(Module), DataLoader(digits(), 24, shuffle=True))
    return recorder.root


def with_the_trainer():
    trainer = trainer_with_rows_of_one_length(gradient_accumulation_steps=2, ddp_backend="gloo")
    recorder = polstore.record_trainer(trainer, "proofs", every=2, seeded_order=True)
    trainer.train()
    return recorder.root


if __name__ == "__main__":
    roots = {"lightning": with_lightning(), "trainer": with_the_trainer()}
    Path(f"roots.{os.environ['RANK']}.json").write_text(json.dumps(roots))
