"""Peak memory of recording and of auditing distilgpt2, beside plain training."""

import sys
from typing import Any

from benchmarks.measure import POLSTORE, process, scratch


def train(store: str, how: str, clears: str) -> None:
    import polstore
    from benchmarks import gpt2

    model, optimizer, batches = gpt2.make(8)

    def step(loss: Any) -> None:
        if clears == "after the step":
            gpt2.step(optimizer, loss)
        else:
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

    if how == "plain":
        for batch in batches:
            step(gpt2.loss_fn(model, batch))
        print(3 * sum(parameter.nbytes for parameter in model.parameters()))
        return
    given = [] if "traced" in how else [gpt2.loss_fn]
    with polstore.record(
        store, model, optimizer, *given, every=4, self_check="unchecked" not in how
    ) as run:
        for batch in batches:
            step(run.loss(batch) if given else gpt2.loss_fn(model, batch))
    print(run.root)


def main() -> None:
    from huggingface_hub import hf_hub_download

    store = scratch()
    base = hf_hub_download("distilbert/distilgpt2", "model.safetensors")
    script = sys.executable, "-m", __spec__.name, store

    def compare(name: str, *command: Any) -> str:
        usage = process(*command)
        extra = usage.peak_bytes - plain.peak_bytes
        print(f"{name}: {extra / 1e6:+.0f} MB, {extra / state:+.2f} states ({usage.seconds:.0f} s)")
        return usage.output

    for clears in ("after the loss", "after the step"):
        plain = process(*script, "plain", clears)
        state = int(plain.output)
        print(f"zero_grad {clears}; the state: {state / 1e6:.0f} MB")
        print(f"plain training: {plain.peak_bytes / 1e6:.0f} MB")
        compare("recording, self_check=False", *script, "unchecked", clears)
        compare("tracing, self_check=False", *script, "traced unchecked", clears)
        compare("tracing", *script, "traced", clears)
        root = compare("recording", *script, "checked", clears)
    verify = POLSTORE, "verify", root, "--store", store, "--base", base, "--intervals", 2
    compare("an exact audit", *verify, "--exact")
    compare("an audit on other kernels, within tolerance", *verify, "--threads", 1)


if __name__ == "__main__":
    train(*sys.argv[1:]) if sys.argv[1:] else main()
