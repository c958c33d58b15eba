"""Finds out why a rerun did not give the prover's checkpoint, and what to do about it."""

import re
import sys
import time

from polstore.errors import Inconclusive, Rejected
from polstore.judge.rehearing import Rehearing
from polstore.proof import trainers as t
from polstore.rerun import machine
from polstore.rerun.intervals import Differs, Outcome, Reruns
from polstore.rerun.script import OtherBatch, Script
from polstore.rerun.stage import Failed
from polstore.store.backends.interface import Progress

# These come first in a list of packages that differ.
_NUMERICAL = ("torch", "jax", "numpy", "triton", "transformers", "nvidia", "python")
_SHOWN = 6
# The advice for a failed rerun, by a pattern in its last lines of output.
_FAILURES = {
    r"ModuleNotFoundError|ImportError|env: .*No such file|not found$": (
        "A rerun has your Python environment, and installs nothing. Install what it lacks."
    ),
    r"Read-only file system": (
        "It writes into an input or into the Python environment, and a rerun may not. The prover "
        "must have it write elsewhere."
    ),
    r"(?i)offline|name resolution|network is unreachable|connection (refused|error)": (
        "A rerun has no network. The prover must name what the trainer downloads with --input, "
        "such as --input hf://OWNER/REPO."
    ),
    r"FileNotFoundError|No such file|(?i:not found|does not exist|unable to find)": (
        "It reads a file that is no input and no source. The prover must name that with --input."
    ),
    r"KeyError: '[A-Z_]+'": (
        "It reads a variable that was not stored. The prover must name that with --env."
    ),
    r"File too large|No space left": "If it only needs more room, raise --max-disk-gb.",
    r"MemoryError|Cannot allocate": "If it only needs more memory, raise --max-memory-gb.",
}
NOT_REPEATABLE = (
    "The trainer does not repeat itself: a second rerun gave yet another result. It may read the "
    "clock, draw without a seed, or use kernels that add in any order. The prover must seed "
    "everything from {seed}, and on a GPU record with --deterministic."
)
INEXACT_RESUME = (
    "The trainer does not resume exactly: running through gives the prover's second checkpoint, "
    "and going on from the first does not. Its loader may start its epoch again, or a generator "
    "may not be saved. Only --all can audit it."
)


def _packages(theirs: t.Machine, ours: t.Machine) -> str:
    """Return sentences on the prover's packages that are missing or differ here, or ""."""
    differing = [
        name for name, version in theirs.packages.items() if ours.packages.get(name) != version
    ]
    if not differing:
        return ""
    differing.sort(key=lambda name: (name not in ours.packages, not name.startswith(_NUMERICAL)))
    listed = [
        f"{name} {theirs.packages[name]} (yours is {ours.packages.get(name, 'missing')})"
        for name in differing[:_SHOWN]
    ]
    more = f" and {len(differing) - _SHOWN} more" if len(differing) > _SHOWN else ""
    text = f"The prover had other packages: {', '.join(listed)}{more}."
    return f"{text} Install those versions; `polstore show --source` lists all."


def _machines(reruns: Reruns, outcome: Outcome) -> list[str]:
    """List how the prover's machine, as the proof describes it, differs from this one."""
    theirs = reruns.proof.machine(reruns.proof.links[outcome.index + 1])
    ours = machine.describe(sys.executable, is_isolated=True)
    threads = reruns.setup.asked.threads
    recorded = theirs.threads.get("OMP_NUM_THREADS", theirs.cores)
    found = []
    if threads not in (None, recorded):
        found.append(
            f"The prover's thread count was {recorded}, and yours {threads}. Leave out --threads."
        )
    if packages := _packages(theirs, ours):
        found.append(packages)
    if theirs.processor != ours.processor:
        found.append(
            f"The prover's processor was {theirs.processor}, and yours is {ours.processor}. Audit "
            "on the prover's kind."
        )
    if theirs.gpus != ours.gpus:
        found.append(
            f"The prover's GPUs were {', '.join(theirs.gpus) or 'none'}, and yours are "
            f"{', '.join(ours.gpus) or 'none'}. Audit on the prover's kind."
        )
    if theirs.cores != ours.cores:
        found.append(
            f"The prover had {theirs.cores} cores, and you have {ours.cores}, so the trainer may "
            "choose another thread count. Audit with as many."
        )
    return found


def resumes_exactly(reruns: Reruns) -> bool:
    """Whether the trainer, resumed from its first checkpoint, gives the prover's second.

    That says something about resuming only once the first two intervals have been rerun in one go.
    """
    return reruns.through(range(1, 2))[-1].problem is None


def _remedy(failure: Failed) -> str:
    """Return the advice that fits a failed rerun's last output, or ""."""
    last = "\n".join([*failure.said.splitlines()[-3:], str(failure)])
    return next((text for pattern, text in _FAILURES.items() if re.search(pattern, last)), "")


def _explain(reruns: Reruns, outcome: Outcome, progress: Progress) -> str:
    """Return the likely cause of an interval's problem, or "". This may rerun the trainer."""
    problem = outcome.problem
    differences = _machines(reruns, outcome)
    if isinstance(problem, Differs):
        progress("Running that again, to find the cause", 0, 0)
        time.sleep(1)  # So that a trainer which reads the clock sees another second.
        again = reruns.through(range(outcome.began, outcome.index + 1))[-1]
        if (again.index, again.digest) != (outcome.index, outcome.digest):
            return NOT_REPEATABLE
    if outcome.began and not resumes_exactly(reruns):
        return INEXACT_RESUME
    if isinstance(problem, Failed):
        return " ".join([_remedy(problem), *differences]).strip()
    if not isinstance(problem, Differs):
        return ""
    if differences:
        return f"The trainer repeats itself here. {' '.join(differences)}"
    rest = " --all rules out a resume that is inexact only later." if outcome.began else ""
    return (
        "The trainer repeats itself here, and the prover's machine was like yours. Either it read "
        "something that a rerun lacks, such as a file, a variable or the date, or the checkpoint "
        f"is not its work.{rest}"
    )


def of(heard: Rehearing, progress: Progress) -> str:
    """Return why the last rerun went wrong, or "" if it did not or nothing more can be said."""
    if not (heard.reruns and heard.outcomes and heard.outcomes[-1].problem):
        return ""
    try:
        return _explain(heard.reruns, heard.outcomes[-1], progress)
    except (Inconclusive, Rejected):
        return ""


def of_script(script: Script, cause: Inconclusive | Rejected | None) -> str:
    """Return why a recorded proof's script failed or gave other batches, or "" for other causes."""
    if not isinstance(cause, Failed | OtherBatch):
        return ""
    ours = machine.describe(sys.executable, is_isolated=True)
    packages = _packages(script.proof.machine(script.proof.links[0]), ours)
    if isinstance(cause, Failed):
        return f"{_remedy(cause)} {packages}".strip()
    return packages or (
        "The loader may draw without a seed, list its files in another order, or depend on what "
        "the loop did before. `polstore run --check` shows a prover most of these."
    )
