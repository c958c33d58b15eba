"""`run --deterministic`: once a trainer imports torch, it chooses kernels that repeat themselves.

This runs in the trainer's own Python, which need not have polstore.
"""

import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec
from typing import Any


def _choose_kernels(torch: Any) -> None:
    # An operator that has no such kernel only warns, since we never end a run.
    torch.use_deterministic_algorithms(True, warn_only=True)
    torch.backends.cudnn.benchmark = False
    # Many trainers switch this on, and it picks kernels by timing them.
    type(torch.backends.cudnn).benchmark = property(lambda _: False, lambda *_: None)


class _AfterTorch:
    """An import hook that calls `_choose_kernels` as soon as torch has been imported."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name) if name == "torch" else None
        if spec and spec.loader:
            load = spec.loader.exec_module

            def load_and_choose(module: Any) -> None:
                load(module)
                _choose_kernels(module)

            spec.loader.exec_module = load_and_choose  # type: ignore[method-assign]
        return spec


def _run_the_hidden_one() -> None:
    """Run the environment's own sitecustomize, if it has one, since this file hides it."""
    others = [folder for folder in sys.path if folder != os.path.dirname(__file__)]
    spec = PathFinder.find_spec("sitecustomize", others)
    if spec and spec.loader:
        spec.loader.exec_module(module_from_spec(spec))


sys.meta_path.insert(0, _AfterTorch())
_run_the_hidden_one()
