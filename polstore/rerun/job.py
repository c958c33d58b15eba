"""A job is all that a rerun is given of a trainer: its command, its variables and its source."""

import lzma
import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path

import msgspec

from polstore.proof import trainers as t
from polstore.rerun.places import CHECKPOINT, SEED

# The variables that change what a trainer computes, and that hold no secrets or paths.
_KEPT = re.compile(
    r"PYTHONHASHSEED|PYTHONOPTIMIZE|TOKENIZERS_PARALLELISM|CUBLAS_WORKSPACE_CONFIG"
    r"|NVIDIA_TF32_OVERRIDE|NCCL_(ALGO|PROTO)|ATEN_CPU_CAPABILITY|(ONEDNN|DNNL)_MAX_CPU_ISA"
    r"|MKL_(CBWR|ENABLE_INSTRUCTIONS)|OPENBLAS_CORETYPE|NPY_DISABLE_CPU_FEATURES|XLA_FLAGS"
    r"|JAX_(PLATFORMS|ENABLE_X64|DEFAULT_\w+)|TF_(DETERMINISTIC_OPS|ENABLE_ONEDNN_OPTS)"
    r"|TORCH(DYNAMO|_COMPILE)_DISABLE|TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD"
    r"|ACCELERATE_(USE_\w+|MIXED_PRECISION)|KERAS_BACKEND|PL_GLOBAL_SEED"
)
_LZMA = [{"id": lzma.FILTER_LZMA2, "preset": 9, "pb": 0, "dict_size": 1 << 22}]
# Python imports sitecustomize.py from this folder when it starts.
STARTUP = Path(__file__).with_name("startup")


class Job(msgspec.Struct, frozen=True, array_like=True):
    """All that is needed to start a trainer.

    `source` has each file's content, and whether it can be executed. `inputs` has each input's
    path, and its revision if it is on the Hub. The other fields are as in a proof's `Trainer`.
    """

    folder: str
    command: tuple[str, ...]
    environment: dict[str, str]
    source: dict[str, tuple[bytes, bool]]
    inputs: tuple[tuple[str, str | None], ...]
    checkpoints: str | None
    outputs: tuple[str, ...]
    resume: tuple[str, ...]
    deterministic: bool
    new_folders: int

    @classmethod
    def of(cls, trainer: t.Trainer, source: t.Source) -> "Job":
        return cls(
            trainer.folder,
            trainer.command,
            trainer.environment,
            {name: (file.content, file.executable) for name, file in sorted(source.files.items())},
            tuple((each.path, each.revision) for each in trainer.inputs),
            trainer.checkpoints,
            trainer.outputs,
            trainer.resume,
            trainer.deterministic,
            trainer.new_folders,
        )

    def described(self) -> bytes:
        """Return the job as compressed bytes. Their length measures the prover's freedom."""
        plain = msgspec.msgpack.encode(self)
        by_zlib = b"z" + zlib.compress(plain, 9, -15)
        by_lzma = b"x" + lzma.compress(plain, lzma.FORMAT_RAW, filters=_LZMA)
        return min(by_zlib, by_lzma, key=len)

    @classmethod
    def decoded(cls, description: bytes) -> "Job":
        """Return the job that `described` gave those bytes for."""
        if description.startswith(b"z"):
            plain = zlib.decompress(description[1:], -15)
        else:
            plain = lzma.decompress(description[1:], lzma.FORMAT_RAW, filters=_LZMA)
        return msgspec.msgpack.decode(plain, type=cls)

    def pattern(self, seed: int) -> str | None:
        """Return the pattern of the checkpoints' paths for that seed, if the job has one."""
        if self.checkpoints is None:
            return None
        return self.checkpoints.replace(SEED, str(seed))

    def arguments(self, seed: int, checkpoint: str | None) -> list[str]:
        """The command for that seed, which goes on from `checkpoint` if one is given."""
        words = [*self.command]
        if checkpoint:
            words += [word.replace(CHECKPOINT, checkpoint) for word in self.resume]
        return [word.replace(SEED, str(seed)) for word in words]

    def variables(self, seed: int, python_path: str) -> dict[str, str]:
        """Return the environment variables that polstore sets for a trainer, alike when it is
        recorded and when it is rerun."""
        variables = {
            "POLSTORE_SEED": str(seed),
            # Otherwise the order of a set of names differs from one process to the next.
            "PYTHONHASHSEED": self.environment.get("PYTHONHASHSEED", "0"),
        }
        if not self.checkpoints:
            variables["POLSTORE_SCRIPT"] = "1"  # It may call `record`.
        if self.deterministic:
            workspace = self.environment.get("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
            variables["CUBLAS_WORKSPACE_CONFIG"] = workspace
            folders = [str(STARTUP), python_path] if python_path else [str(STARTUP)]
            variables["PYTHONPATH"] = os.pathsep.join(folders)
        return variables


def folders_above(pattern: str | None) -> list[str]:
    """Return the folders that hold every checkpoint of a pattern, the innermost first."""
    fixed = os.path.dirname(re.split(r"[*{]", pattern or "")[0])
    return [*map(str, (Path(fixed), *Path(fixed).parents))]


def listed_variables(environment: Mapping[str, str], folder: Path) -> dict[str, str]:
    """Return the environment variables that belong to a job. Of PYTHONPATH, only the entries in the
    job's `folder` are kept."""
    kept = {name: value for name, value in environment.items() if _KEPT.fullmatch(name)}
    entries = [entry for entry in environment.get("PYTHONPATH", "").split(os.pathsep) if entry]
    own = [entry for entry in entries if (folder / entry).resolve().is_relative_to(folder)]
    if own:
        kept["PYTHONPATH"] = os.pathsep.join(own)
    return kept
