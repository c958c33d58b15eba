"""How long a checkpoint holds up a real training loop, beside torch.save without fsync.

That is what `optimizer.step` takes beyond its usual time.
"""

import statistics
from functools import partial

import torch

import polstore
from benchmarks import gpt2
from benchmarks.measure import scratch, seconds

EVERY = 5


def main() -> None:
    model, optimizer, batches = gpt2.make(7 * EVERY)
    folder = scratch()
    stalls: list[float] = []
    usual: list[float] = []
    with polstore.record(folder / "proofs", model, optimizer, gpt2.loss_fn, every=EVERY) as run:
        for batch in batches:
            run.loss(batch).backward()
            took = seconds(optimizer.step)
            (usual if run.step % EVERY else stalls).append(took)
            optimizer.zero_grad()
    state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
    save = statistics.median(
        seconds(partial(torch.save, state, folder / f"{n}.pt")) for n in range(5)
    )
    stalls = [took - statistics.median(usual) for took in stalls]
    stall = statistics.median(stalls[1:])
    print(f"stall {stall:.3f} s, torch.save {save:.3f} s: {stall / save:.2f} of it")
    print(f"the first checkpoint, which allocates the copy: {stalls[0]:.3f} s")


if __name__ == "__main__":
    main()
