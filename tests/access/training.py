"""A run as files, for `polstore commit`: checkpoints, a recipe, data and a step log."""

import json

import torch
from safetensors.torch import save_file

from tests import models

STEPS = (0, 3, 6)
RECIPE = """
from tests import models

def make():
    model = models.mlp()
    return model, models.sgd(model), lambda net, b: models.loss_fn(net, (b["x"], b["y"]))
"""


def write_run(folder):
    """Trains, and returns the arguments of each `commit`. The last model is in `model.pt`."""
    folder.mkdir(exist_ok=True)
    torch.manual_seed(0)
    model = models.mlp()
    (x, y) = models.digits().tensors
    log = []
    optimizer = models.sgd(model)
    for step in range(STEPS[-1] + 1):
        if step in STEPS:
            state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
            torch.save(state, folder / f"{step}.pt")
            torch.save(state["model"], folder / "model.pt")
        rows = torch.randperm(len(y))[:32]
        log.append(json.dumps({"step": step, "indices": rows.tolist()}) + "\n")
        optimizer.zero_grad()
        models.loss_fn(model, (x[rows], y[rows])).backward()
        optimizer.step()
    (folder / "steps.jsonl").write_text("".join(log))
    (folder / "recipe.py").write_text(RECIPE)
    save_file({"x": x, "y": y}, folder / "data.safetensors")
    given = ["--recipe", f"{folder}/recipe.py:make", "--data", f"{folder}/data.safetensors"]
    given += ["--steps", f"{folder}/steps.jsonl"]
    return [
        ["commit", f"{folder}/{step}.pt", "--step", str(step), *given]
        + ["--final"] * (step == STEPS[-1])
        for step in STEPS
    ]
