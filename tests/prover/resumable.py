"""Trains with resume=True, and kills itself after a given step: STORE STEP DATASET."""

import os
import signal
import sys

import torch

import polstore
from tests.models import convnet, digits, loss_fn
from tests.prover.test_data import Stream, augmented


def train(store, stop, kind, stop_with):
    dataset = {"tensors": digits, "augmented": augmented, "stream": Stream}[kind]()
    torch.manual_seed(0)
    model = polstore.build(convnet)
    optimizer = torch.optim.Adam(model.parameters())
    scaler = torch.amp.GradScaler("cpu", growth_interval=2)
    each_step = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.95)
    each_epoch = torch.optim.lr_scheduler.MultiStepLR(optimizer, [1, 2], 0.5)
    options = {
        "state": [each_step, each_epoch],
        "scaler": scaler,
        "every": 7 if kind == "stream" else 4,
    }
    with polstore.record(store, model, optimizer, loss_fn, resume=True, **options) as run:
        began = run.step
        for _ in range(run.epoch, 3):
            for images, labels in run.batches(dataset, 32):
                optimizer.zero_grad()
                noise = torch.rand(()) * (kind != "tensors")
                scaler.scale(run.loss((images + noise, labels))).backward()
                scaler.step(optimizer)
                scaler.update()
                each_step.step()
                if run.step == stop:
                    stop_with()
            each_epoch.step()
    return run.root, began


if __name__ == "__main__":
    train(sys.argv[1], int(sys.argv[2]), sys.argv[3], lambda: os.kill(os.getpid(), signal.SIGKILL))
