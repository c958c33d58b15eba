"""Trains a small network on the digits, with NumPy alone. It knows nothing of polstore."""

import argparse
import json
import os
import time

import numpy as np
from safetensors.numpy import load_file, save_file

parser = argparse.ArgumentParser()
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--steps", type=int, default=12)
parser.add_argument("--every", type=int, default=4)
parser.add_argument("--resume")
args = parser.parse_args()
rows = np.loadtxt("digits.csv", np.float32, delimiter=",")
images = rows[:, 1:] / 16
labels = rows[:, 0].astype(int)


def save(path):
    os.makedirs(path, exist_ok=True)
    save_file(weights, f"{path}/model.safetensors")
    np.savez(f"{path}/optimizer.npz", **momenta)
    with open(f"{path}/state.json", "w") as file:
        json.dump({"step": step, "time": time.time()}, file)


def load(path):
    with open(f"{path}/state.json") as file:
        done = json.load(file)["step"]
    return load_file(f"{path}/model.safetensors"), dict(np.load(f"{path}/optimizer.npz")), done


draws = np.random.default_rng(args.seed)
shapes = {"hidden": (64, 768), "middle": (768, 96), "out": (96, 10)}
weights = {n: (draws.normal(size=s) / s[0] ** 0.5).astype(np.float32) for n, s in shapes.items()}
momenta = {name: np.zeros_like(weight) for name, weight in weights.items()}
step = 0
if args.resume:
    weights, momenta, step = load(args.resume)
while step < args.steps:
    batch = np.random.default_rng([args.seed, step]).integers(len(images), size=16)
    layers = [images[batch]]
    for name in ("hidden", "middle"):
        layers.append(np.tanh(layers[-1] @ weights[name]))
    scores = np.exp(layers[-1] @ weights["out"])
    error = scores / scores.sum(1, keepdims=True) - np.eye(10, dtype=np.float32)[labels[batch]]
    for name, below in zip(("out", "middle", "hidden"), layers[::-1], strict=True):
        momenta[name] = 0.9 * momenta[name] + below.T @ error / 16
        error = error @ weights[name].T * (1 - below**2)
        weights[name] = weights[name] - 0.01 * momenta[name]
    step += 1
    if step % args.every == 0:
        save(f"out/step-{step}")
save_file(weights, "final.safetensors")
