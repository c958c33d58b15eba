"""What `polstore run` tells the prover, early enough to do something about it."""

import re
from collections.abc import Iterator

from msgspec.structs import replace

from polstore.files.checkpoints import state_dicts
from polstore.files.checkpoints.saved import Files
from polstore.judge.budget import SOURCE
from polstore.proof import trainers as t
from polstore.rerun.job import Job
from polstore.rerun.places import SEED
from polstore.store import canonical

_IMPORTS_POLSTORE = re.compile(rb"\b(import .*|from )polstore\b")


def checked_note(trainer: t.Trainer) -> str:
    """Return the name of the file in POLSTORE_HOME which says that `--check` passed for this
    command."""
    return f"checked/{canonical.digest_of(replace(trainer, seals=(), new_folders=0))}"


def at_the_start(job: Job, seed: int, *, is_checked: bool) -> Iterator[str]:
    """Yield warnings for a command that does not use its seed, or was never checked."""
    # A script that calls `record` is seeded by that.
    texts = (text for text, _ in job.source.values())
    records = not job.checkpoints and any(map(_IMPORTS_POLSTORE.search, texts))
    if not (records or any(SEED in word for word in job.command)):
        yield (
            f"the command has no {SEED}. Unless the trainer reads POLSTORE_SEED ({seed}), nothing "
            "ties the run to your key, and it can only be `replayable`."
        )
    if not is_checked:
        yield (
            "this command was never checked. Before a long run, try it once with `polstore run "
            "--check`, which says whether an audit would pass."
        )


def after_first(job: Job, files: Files) -> Iterator[str]:
    """Yield a warning if the command and the source are too long for the model in `files`, the
    first checkpoint."""
    models = state_dicts.of(files)
    values = models[0].values if models else 0
    bits = 8 * len(job.described())
    if bits > SOURCE.of(values):
        largest = max(job.source, key=lambda name: len(job.source[name][0]), default="the command")
        yield (
            f"the command and the source take {bits:,} bits, and a model of {values:,} values may "
            f"have {SOURCE.of(values):,}. Most is in {largest}. Give data as --input. Otherwise "
            "the run is only `replayable`, unless the auditor has their own copy of the trainer."
        )


def script_recorded(job: Job, store: str) -> str:
    text = f"the script recorded its proof into {store}."
    if job.outputs:
        text += " It holds no --output; an auditor gives the saved model as --model."
    return text


def no_tensors(path: str) -> str:
    return (
        f"{path} holds no tensors that polstore can read. Save with safetensors, torch.save, "
        "torch.distributed.checkpoint or numpy.savez."
    )


def about_old_checkpoints(path: str) -> str:
    return (
        f"a new run begins, and {path} is there from before. If the trainer goes on from that, no "
        "audit can pass: move it away, and start again."
    )


def nothing_stored(job: Job, without_tensors: str | None, code: int) -> str:
    """Return the message for a run that stored nothing, with the likeliest reason.
    `without_tensors` is the path of a checkpoint that could not be read, and `code` the trainer's
    exit code."""
    if without_tensors:
        return f"nothing was stored: {no_tensors(without_tensors)}"
    if code:
        return "nothing was stored: the trainer failed before a checkpoint was known to be whole."
    if job.checkpoints:
        return f"nothing was stored: nothing whole appeared at {job.checkpoints}. Check that path."
    return (
        "nothing was stored. Say what the trainer saves with --checkpoints, such as "
        "'out/step-{step}', or model.pt if it saves only once. Or have it call "
        "`polstore commit PATH` or `polstore.record`."
    )
