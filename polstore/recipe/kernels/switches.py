"""Torch's settings that choose kernels, and so decide a result's last bits."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

from polstore import limits, torch_private
from polstore.proof.documents import Environment
from polstore.recipe.kernels import attention, denormals, devices, precision

BENCHMARK = "cudnn_benchmark"
STRICT = "strictly_deterministic"
# By the names that torch's getters and setters have, with their usual values.
_SWITCHES = {
    "cudnn_enabled": True,
    BENCHMARK: False,
    "mkldnn_enabled": True,
    "nnpack_enabled": True,
    "cublas_allow_fp16_reduced_precision_reduction": True,
    "cublas_allow_bf16_reduced_precision_reduction": True,
    "cublas_allow_fp16_accumulation": False,
    "math_sdp_allow_fp16_bf16_reduction": False,
}
_ASKING_TO_REPEAT = ("cudnn_deterministic", "mkldnn_deterministic")


def _is_on(switch: str) -> bool:
    found = torch_private.getter(switch)()
    return bool(found[0] if isinstance(found, tuple) else found)


def _switch(stack: ExitStack, switch: str, on: bool) -> None:
    if _is_on(switch) != on:
        before = torch_private.getter(switch)()
        setter = torch_private.setter(switch)
        stack.callback(setter, *before if isinstance(before, tuple) else [before])
        setter(on)


def _workspace(device: torch.device) -> int | None:
    """cuBLAS picks its algorithms by it. CUBLAS_WORKSPACE_CONFIG and the GPU's model set it."""
    if device.type != "cuda" or not hasattr(torch.backends.cuda, "cublas_workspace_size"):
        return None
    return min(torch.backends.cuda.cublas_workspace_size(), limits.WORKSPACE_BYTES)


def is_strict() -> bool:
    """With `warn_only`, attention's backward pass on a GPU keeps its faster way, which varies."""
    return torch_private.is_deterministic() and not torch_private.determinism_only_warns()


def settings() -> tuple[int, dict[str, Any], dict[str, bool]]:
    """The threads, the precision of products, and the switches that are not as usual."""
    unusual = {name: not usual for name, usual in _SWITCHES.items() if _is_on(name) != usual}
    unusual |= denormals.switches()
    return (
        min(torch.get_num_threads(), limits.THREADS),
        precision.current(),
        unusual | {STRICT: True} if is_strict() else unusual,
    )


def environment(device: torch.device, version: int = 2) -> Environment:
    """As a proof of that version can say it."""
    threads, products, switches = settings()
    about = str(torch.__version__), device.type, threads, devices.fingerprint(device), products
    return (
        Environment(*about) if version == 1 else Environment(*about, switches, _workspace(device))
    )


def promises_to_repeat(device: torch.device) -> bool:
    """Whether torch's settings make every kernel give the same bits each time."""
    if device.type == "cpu":
        return bool(torch_private.is_deterministic())
    return device.type == "cuda" and is_strict() and not _is_on(BENCHMARK)


@contextmanager
def repeating(*, strict: bool) -> Iterator[None]:
    """Kernels that give the same bits each time. If `strict`, one that cannot raises an error."""
    mode = torch_private.is_deterministic(), torch_private.determinism_only_warns()
    if strict and torch.__version__ < "2.10":
        # Without it, those versions refuse every product on a GPU. It counts only before the first.
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    with ExitStack() as stack:
        for switch in _ASKING_TO_REPEAT:
            _switch(stack, switch, True)
        _switch(stack, BENCHMARK, False)
        # The public switch imports the whole compiler, which takes seconds.
        stack.callback(torch_private.set_deterministic, mode[0], warn_only=mode[1])
        torch_private.set_deterministic(True, warn_only=not strict)
        if strict and (compiler := sys.modules.get("torch._inductor.config")):
            stack.enter_context(compiler.patch(deterministic=True))
        stack.enter_context(filling_fresh_memory(False))
        yield


@contextmanager
def filling_fresh_memory(fill: bool) -> Iterator[None]:
    """Some kernels leave parts of their results unwritten, which a trace could then read."""
    before = torch_private.fills_new_memory()
    torch_private.set_filling_of_new_memory(fill)
    try:
        yield
    finally:
        torch_private.set_filling_of_new_memory(before)


def threads_for(recorded: Environment, asked: int | None) -> int:
    is_set = os.environ.get("OMP_NUM_THREADS")
    return asked or (torch.get_num_threads() if is_set else recorded.threads)


def has_coarse_products(device: torch.device) -> bool:
    """Whether it rounds the factors of a float32 product or convolution, as TF32 does. Measured,
    since that depends on the hardware as well as on the settings."""
    factors = torch.full((8, 32, 8, 8), 1 + 2**-13, dtype=torch.float32, device=device)
    results = torch.conv2d(factors, factors), factors.flatten(1) @ factors.flatten(1).T
    return any(bool((result == factors[0].numel()).any()) for result in results)


@contextmanager
def like(
    recorded: Environment, device: torch.device, threads: int | None, *, repeat: bool = True
) -> Iterator[None]:
    """The recorded settings, and threads unless some were set. cuDNN never chooses by timing.

    Kernels are asked to `repeat` themselves, but strictly only if the prover's were: that can
    change which one runs attention, and so its dropout.
    """
    count = torch.get_num_threads()
    wanted = threads_for(recorded, threads)
    with ExitStack() as stack:
        for name, word in recorded.precision.items():
            precision.set_until_closed(stack, name, word)
        for name, usual in _SWITCHES.items():
            _switch(stack, name, name != BENCHMARK and recorded.switches.get(name, usual))
        if wanted != count:
            stack.callback(torch.set_num_threads, count)
            torch.set_num_threads(wanted)
        stack.enter_context(denormals.like(recorded.switches))
        own = _workspace(device)
        if own is not None and recorded.workspace not in (None, own):
            stack.callback(torch.backends.cuda.cublas_workspace_size, own)
            torch.backends.cuda.cublas_workspace_size(recorded.workspace)
        stack.enter_context(attention.as_usual())
        if repeat:
            strict = device.type == recorded.device and recorded.switches.get(STRICT, False)
            stack.enter_context(repeating(strict=strict))
        yield


@contextmanager
def as_export_expects() -> Iterator[None]:
    """Export reads cuDNN's one older switch for TF32, which raises once the newer ones differ."""
    with ExitStack() as stack:
        for word in ("tf32", "ieee"):
            try:
                torch_private.cudnn_allows_tf32()
                break
            except RuntimeError:
                precision.set_until_closed(stack, "convolution", word)
                precision.set_until_closed(stack, "recurrent", word)
        yield


@contextmanager
def without(*switches: str) -> Iterator[None]:
    with ExitStack() as stack:
        for switch in switches:
            _switch(stack, switch, False)
        yield


def others() -> dict[str, str]:
    """Environment variables under which a new process rounds otherwise than this one, as another
    computer would. Holding oneDNN down too would make it 80 times slower."""
    threads = "2" if torch.get_num_threads() == 1 else "1"
    return {
        "ATEN_CPU_CAPABILITY": "default",
        "MKL_CBWR": "COMPATIBLE",
        "OMP_NUM_THREADS": threads,
        "MKL_NUM_THREADS": threads,
    }


def how_to_be_exact(recorded: Environment) -> str:
    """Advice for an auditor whose replay was only within tolerance."""
    used = f"The prover used torch {recorded.torch} on {recorded.device}"
    if recorded.switches.get(BENCHMARK) or (
        recorded.device != "cpu" and not recorded.switches.get(STRICT)
    ):
        return f"{used} without deterministic=True, so no replay may be exact. Drop --exact."
    return f"{used} with {recorded.threads} threads; audit on the same, or drop --exact."
