"""What `polstore run` costs a trainer, and how much training a default audit redoes."""

import json
import os
import shutil
import statistics
import sys
import time
from pathlib import Path

import numpy as np
from blake3 import blake3

from benchmarks.measure import POLSTORE, bytes_in, process, scratch, seconds
from polstore.files.checkpoints import safetensors_format
from polstore.rerun import inputs
from polstore.store.arrays import Raw

# A GPT that learns this project's docs byte by byte. It prints how long its loop took.
TRAINER = """
import sys, time
import torch
from transformers import GPT2Config, GPT2LMHeadModel

seed, width, steps, every, frozen = map(int, sys.argv[1:6])
text = torch.frombuffer(bytearray(open("text", "rb").read()), dtype=torch.uint8).long()
torch.manual_seed(seed)
config = GPT2Config(vocab_size=256, n_positions=32, n_embd=width, n_layer=4, n_head=4)
model, first = GPT2LMHeadModel(config), 0
model.transformer.h[:frozen].requires_grad_(False)
optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 3e-4)
if sys.argv[6:]:
    saved = torch.load(sys.argv[6])
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    first = saved["step"]
began = time.perf_counter()
for step in range(first + 1, steps + 1):
    torch.manual_seed(seed + step)
    batch = text[torch.randint(len(text) - 32, (8, 1)) + torch.arange(32)]
    optimizer.param_groups[0]["lr"] = 3e-4 * (1 - step / steps)
    optimizer.zero_grad()
    model(batch, labels=batch).loss.backward()
    optimizer.step()
    if step % every == 0:
        state = {"model": model.state_dict(), "optimizer": optimizer.state_dict(), "step": step}
        torch.save(state, f"out/{step}.pt")
print(time.perf_counter() - began)
"""
RUN = (POLSTORE, "run", "--input", "text", "--checkpoints", "out/{step}.pt")


def enter_new_folder() -> None:
    os.chdir(scratch())
    docs = sorted(Path(__file__).parents[1].glob("docs/*.md"))
    Path("text").write_bytes(b"".join(path.read_bytes() for path in docs))
    Path("train.py").write_text(TRAINER)


def train(*settings: int, is_recorded: bool) -> list[str]:
    for folder in ("out", ".polstore"):
        shutil.rmtree(folder, ignore_errors=True)
    os.mkdir("out")
    recording = (*RUN, "--resume", "{checkpoint}", "--") if is_recorded else ()
    seed = "{seed}" if is_recorded else 1
    return process(*recording, sys.executable, "train.py", seed, *settings).output.split()


def slowdown_and_size() -> None:
    enter_new_folder()
    times: dict[bool, list[float]] = {False: [], True: []}
    for is_recorded in (True, False, False, True) * 3:
        times[is_recorded].append(float(train(256, 200, 25, 0, is_recorded=is_recorded)[0]))
    alone, recorded = (statistics.median(times[each]) for each in (False, True))
    ranges = " and ".join(f"{min(own):.2f} to {max(own):.2f} s" for own in times.values())
    size = bytes_in(Path("out")) / 8e6
    print(
        f"One thread, {size:.0f} MB every {alone / 8:.1f} s: {recorded / alone - 1:+.1%} ({ranges})"
    )
    print(f"  stored: {bytes_in(Path('.polstore')) / bytes_in(Path('out')):.3f} of the files")
    train(256, 200, 25, 3, is_recorded=True)
    print(f"  3 of 4 layers frozen: {bytes_in(Path('.polstore')) / bytes_in(Path('out')):.3f}")


def memory() -> None:
    for megabytes in (256, 2048):
        os.chdir(scratch())
        draws = np.random.default_rng(0)
        noise = Raw("float32", (megabytes << 18,), lambda a, b, d=draws: d.bytes(b - a))
        with (saved := scratch() / "saved").open("wb") as file:
            file.writelines(safetensors_format.Virtual({"weights": noise}))
        command = "--checkpoints", "{step}.safetensors", "--", "mv", saved, "1.safetensors"
        usage = process(POLSTORE, "run", *command)
        print(f"A checkpoint of {megabytes} MB: {usage.peak_bytes / 1e6:.0f} MB of memory")


def hashing() -> None:
    data = Path("1.safetensors").absolute()
    time.sleep(0.1)
    peer = min(seconds(lambda: blake3(max_threads=blake3.AUTO).update_mmap(data)) for _ in range(3))
    first, again = (seconds(lambda: inputs.read(str(data))) for _ in range(2))
    print(f"An input of 2 GB: {first / peer:.2f} of BLAKE3's {peer:.2f} s, then {again:.4f} s")


def audit() -> None:
    enter_new_folder()
    training, root = train(64, 4000, 10, 0, is_recorded=True)
    start_up = process(sys.executable, "train.py", 1, 64, 0, 1, 0).seconds
    print(f"400 intervals in {float(training):.0f} s, and {start_up:.1f} s to start the trainer")
    for seed in range(3):
        options = "--rerun", "--input", "text", "--json", "--seed", seed
        usage = process(POLSTORE, "verify", root, *options)
        report = json.loads(usage.output)
        indices = {each["index"] for each in report["intervals"]}
        starts = 1 + sum(index - 1 not in indices for index in indices)
        print(
            f"  {report['assurance']}: {(len(indices) + 1) / 400:.1%} of the training, in {starts} "
            f"starts, {usage.seconds:.0f} s"
        )


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = "1"
    slowdown_and_size()
    memory()
    hashing()
    audit()


if __name__ == "__main__":
    main()
