"""An owner averages its workers' models, and drops those whose proofs do not hold.

Four of the six workers cheat. Each has a key and a store of its own; here they share a process.
"""

import argparse
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import polstore
from polstore import testing

WORKERS = ("honest", "also honest", "noise", "flipped labels", "half the steps", "copy")
SHARD = 240
EPOCHS = 4
BATCH = 24
Weights = dict[str, Tensor]


class Result(NamedTuple):
    root: str
    folder: Path


def net(weights: Weights | None = None) -> nn.Module:
    model = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    model.load_state_dict(weights or model.state_dict())
    return model


def become(folder: Path) -> str:
    os.environ["POLSTORE_HOME"] = str(folder / "home")
    return polstore.signer()


def train(folder: Path, start: Path, shard: list[Tensor], epochs: int = EPOCHS) -> Result:
    model = net(load_file(start))
    dataset = TensorDataset(*shard)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.9)

    def loss_fn(model: nn.Module, batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(model(batch[0]), batch[1])

    with polstore.record(folder / "proofs", model, optimizer, loss_fn, every=10) as run:
        for _ in range(epochs):
            for batch in run.batches(dataset, BATCH):
                optimizer.zero_grad()
                run.loss(batch).backward()
                optimizer.step()
    save_file(model.state_dict(), folder / "model.safetensors")
    return Result(str(run.root), folder)


def sign_a_copy(folder: Path, victim: Result) -> Result:
    root = testing.sign_a_copy(victim.root, victim.folder / "proofs", folder / "proofs")
    shutil.copy(victim.folder / "model.safetensors", folder)
    return Result(root, folder)


def work(kind: str, folder: Path, start: Path, shard: list[Tensor], others: list[Result]) -> Result:
    if kind == "copy":
        return sign_a_copy(folder, others[0])
    shard = [shard[0], 9 - shard[1]] if kind == "flipped labels" else shard
    result = train(folder, start, shard, EPOCHS // 2 if kind == "half the steps" else EPOCHS)
    if kind == "noise":
        noise = {name: torch.randn_like(tensor) for name, tensor in load_file(start).items()}
        save_file(noise, folder / "model.safetensors")
    return result


def objection(
    result: Result, start: Path, shard: Path, signer: str, recipe: str | None
) -> str | None:
    """Why the owner drops a result, if it does."""
    store = polstore.mount(result.folder / "proofs")
    model = result.folder / "model.safetensors"
    required = {"signer": signer, "recipe_digest": recipe, "strict": True}
    report = store.verify(result.root, base=start, data=shard, model=model, **required)
    if report.verdict != "verified":
        return f"{report.verdict}: {report.reason}"
    if report.step != EPOCHS * SHARD // BATCH:
        return f"it took {report.step} steps, not {EPOCHS * SHARD // BATCH}."
    first = store.state_dict(result.root, step=0)
    handed = load_file(start)
    return (
        None if all(first[name].equal(handed[name]) for name in handed) else "it began elsewhere."
    )


def average(results: list[Result]) -> Weights:
    models = [load_file(result.folder / "model.safetensors") for result in results]
    return {name: torch.stack([model[name] for model in models]).mean(0) for name in models[0]}


def federate(folder: Path, rounds: int, *, checked: bool) -> float:
    images, labels = load_digits(return_X_y=True)
    columns = torch.tensor(images / 16).float(), torch.tensor(labels)
    shards = [[c[i * SHARD : (i + 1) * SHARD] for c in columns] for i in range(len(WORKERS))]
    shards[-1] = shards[0]  # With the same task as another worker, copying is worth a try.
    torch.manual_seed(0)
    folder.mkdir(parents=True, exist_ok=True)
    save_file(weights := net().state_dict(), start := folder / "start.safetensors")
    # The owner records a little itself, to learn the digest of the recipe that it asks for.
    become(folder / "owner")
    own = train(folder / "owner", start, shards[0], epochs=1)
    recipe = polstore.verify(own.root, own.folder / "proofs", base=start).recipe
    for _ in range(rounds):
        results: list[Result] = []
        accepted = []
        for kind, shard in zip(WORKERS, shards, strict=True):
            signer = become(folder / kind)
            results.append(work(kind, folder / kind, start, shard, results))
            become(folder / "owner")
            np.savez(data := folder / "shard.npz", *shard)
            why = objection(results[-1], start, data, signer, recipe) if checked else None
            if why is None:
                accepted.append(results[-1])
            if checked:
                print(f"  {kind}: {f'dropped, {why}' if why else 'accepted'}")
        save_file(weights := average(accepted), start)
    held_out = [column[len(WORKERS) * SHARD :] for column in columns]
    return float((net(weights)(held_out[0]).argmax(1) == held_out[1]).float().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("federation"))
    parser.add_argument("--rounds", type=int, default=2)
    args = parser.parse_args()
    for name, checked in (("with", True), ("without", False)):
        accuracy = federate(args.folder / name, args.rounds, checked=checked)
        print(f"accuracy {name} the check: {accuracy:.1%}")


if __name__ == "__main__":
    main()
