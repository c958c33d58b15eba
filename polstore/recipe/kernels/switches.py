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
# Each switch's usual value, by the name that torch's getter and setter have.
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
    """Turn a switch on or off until `stack` closes."""
    if _is_on(switch) != on:
        before = torch_private.getter(switch)()
        setter = torch_private.setter(switch)
        arguments = before if isinstance(before, tuple) else (before,)
        stack.callback(setter, *arguments)
        setter(on)


def _workspace(device: torch.device) -> int | None:
    """Return the size of cuBLAS's workspace in bytes, or None off CUDA or if torch cannot tell.

    cuBLAS picks its algorithms by that size. CUBLAS_WORKSPACE_CONFIG and the GPU's model set it.
    """
    if device.type != "cuda" or not hasattr(torch.backends.cuda, "cublas_workspace_size"):
        return None
    return min(torch.backends.cuda.cublas_workspace_size(), limits.WORKSPACE_BYTES)


def is_strict() -> bool:
    """Whether deterministic algorithms are on, and without `warn_only`.

    With `warn_only`, attention's backward pass on a GPU keeps its faster way, which varies.
    """
    return torch_private.is_deterministic() and not torch_private.determinism_only_warns()


def settings() -> tuple[int, dict[str, Any], dict[str, bool]]:
    """Return the number of threads, the precision of products, and the switches that are not as
    torch sets them."""
    unusual = {name: not usual for name, usual in _SWITCHES.items() if _is_on(name) != usual}
    unusual |= denormals.switches()
    if is_strict():
        unusual[STRICT] = True
    return min(torch.get_num_threads(), limits.THREADS), precision.current(), unusual


def environment(device: torch.device, version: int = 2) -> Environment:
    """Return torch's present settings, with the fields that this `version` of the format has."""
    threads, products, switches = settings()
    about = str(torch.__version__), device.type, threads, devices.fingerprint(device), products
    if version == 1:
        return Environment(*about)
    return Environment(*about, switches, _workspace(device))


def promises_to_repeat(device: torch.device) -> bool:
    """Whether torch's settings make every kernel give the same bits each time."""
    if device.type == "cpu":
        return bool(torch_private.is_deterministic())
    return device.type == "cuda" and is_strict() and not _is_on(BENCHMARK)


@contextmanager
def repeating(*, strict: bool) -> Iterator[None]:
    """Use kernels that give the same bits each time inside the block.

    An operator that has no such kernel raises an error if `strict`, and otherwise warns.
    """
    was_deterministic = torch_private.is_deterministic()
    only_warned = torch_private.determinism_only_warns()
    if strict and torch.__version__ < "2.10":
        # Without it, those versions refuse every product on a GPU. It counts only before the first.
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    with ExitStack() as stack:
        for switch in _ASKING_TO_REPEAT:
            _switch(stack, switch, True)
        _switch(stack, BENCHMARK, False)
        # The public switch imports the whole compiler, which takes seconds.
        stack.callback(torch_private.set_deterministic, was_deterministic, warn_only=only_warned)
        torch_private.set_deterministic(True, warn_only=not strict)
        if strict and (compiler := sys.modules.get("torch._inductor.config")):
            stack.enter_context(compiler.patch(deterministic=True))
        stack.enter_context(filling_fresh_memory(False))
        yield


@contextmanager
def filling_fresh_memory(fill: bool) -> Iterator[None]:
    """Set whether torch fills newly allocated memory inside the block, in deterministic mode.

    Some kernels leave parts of their results unwritten, which a trace could then read.
    """
    before = torch_private.fills_new_memory()
    torch_private.set_filling_of_new_memory(fill)
    try:
        yield
    finally:
        torch_private.set_filling_of_new_memory(before)


def threads_for(recorded: Environment, asked: int | None) -> int:
    """Return the number of threads for a replay: `asked` if given, the present number if
    OMP_NUM_THREADS is set, and else the prover's."""
    is_set = os.environ.get("OMP_NUM_THREADS")
    return asked or (torch.get_num_threads() if is_set else recorded.threads)


def has_coarse_products(device: torch.device) -> bool:
    """Whether the device rounds the factors of a float32 product or convolution, as TF32 does.

    This is measured, since it depends on the hardware as well as on the settings.
    """
    factors = torch.full((8, 32, 8, 8), 1 + 2**-13, dtype=torch.float32, device=device)
    results = torch.conv2d(factors, factors), factors.flatten(1) @ factors.flatten(1).T
    return any(bool((result == factors[0].numel()).any()) for result in results)


@contextmanager
def like(
    recorded: Environment, device: torch.device, threads: int | None, *, repeat: bool = True
) -> Iterator[None]:
    """Apply the prover's recorded settings inside the block, with the threads of `threads_for`.

    cuDNN never chooses a kernel by timing. With `repeat`, kernels are asked to be deterministic,
    but strictly only if the prover's were: that can change which one runs attention, and so its
    dropout.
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
    """Make cuDNN's precision settings agree inside the block, so that `torch.export` works.

    Export reads cuDNN's one older switch for TF32, which raises once the newer ones differ.
    """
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
    """Turn these switches off inside the block."""
    with ExitStack() as stack:
        for switch in switches:
            _switch(stack, switch, False)
        yield


def others() -> dict[str, str]:
    """Return environment variables under which a new process rounds differently from this one, as
    another computer would.

    oneDNN is left as it is, since restricting it too would make it 80 times slower.
    """
    threads = "2" if torch.get_num_threads() == 1 else "1"
    return {
        "ATEN_CPU_CAPABILITY": "default",
        "MKL_CBWR": "COMPATIBLE",
        "OMP_NUM_THREADS": threads,
        "MKL_NUM_THREADS": threads,
    }


def how_to_be_exact(recorded: Environment) -> str:
    """Return advice for an auditor who asked for an exact replay and got one within tolerance."""
    used = f"The prover used torch {recorded.torch} on {recorded.device}"
    if recorded.switches.get(BENCHMARK) or (
        recorded.device != "cpu" and not recorded.switches.get(STRICT)
    ):
        return f"{used} without deterministic=True, so no replay may be exact. Drop --exact."
    return f"{used} with {recorded.threads} threads; audit on the same, or drop --exact."
