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
    differing = [
        name for name, version in theirs.packages.items() if ours.packages.get(name) != version
    ]
    differing.sort(key=lambda name: (name not in ours.packages, not name.startswith(_NUMERICAL)))
    listed = [
        f"{name} {theirs.packages[name]} (yours is {ours.packages.get(name, 'missing')})"
        for name in differing[:_SHOWN]
    ]
    more = f" and {len(differing) - _SHOWN} more" * (len(differing) > _SHOWN)
    text = f"The prover had other packages: {', '.join(listed)}{more}."
    return f"{text} Install those versions; `polstore show --source` lists all." * bool(listed)


def _machines(reruns: Reruns, outcome: Outcome) -> list[str]:
    """How the prover's machine differs from this one, by the prover's word."""
    theirs = reruns.proof.machine(reruns.proof.links[outcome.index + 1])
    ours = machine.describe(sys.executable, is_isolated=True)
    threads = reruns.setup.asked.threads
    recorded = theirs.threads.get("OMP_NUM_THREADS", theirs.cores)
    found = {
        f"The prover's thread count was {recorded}, and yours {threads}. Leave out --threads.": (
            threads not in (None, recorded)
        ),
        _packages(theirs, ours): True,
        f"The prover's processor was {theirs.processor}, and yours is {ours.processor}. Audit on "
        "the prover's kind.": theirs.processor != ours.processor,
        f"The prover's GPUs were {', '.join(theirs.gpus) or 'none'}, and yours are "
        f"{', '.join(ours.gpus) or 'none'}. Audit on the prover's kind.": theirs.gpus != ours.gpus,
        f"The prover had {theirs.cores} cores, and you have {ours.cores}, so the trainer may "
        "choose another thread count. Audit with as many.": theirs.cores != ours.cores,
    }
    return [text for text, applies in found.items() if text and applies]


def resumes_exactly(reruns: Reruns) -> bool:
    """The first two intervals must have been rerun in one go."""
    return reruns.through(range(1, 2))[-1].problem is None


def _remedy(failure: Failed) -> str:
    last = "\n".join([*failure.said.splitlines()[-3:], str(failure)])
    return next((text for pattern, text in _FAILURES.items() if re.search(pattern, last)), "")


def _explain(reruns: Reruns, outcome: Outcome, progress: Progress) -> str:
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
    rest = " --all rules out a resume that is inexact only later." * bool(outcome.began)
    return (
        "The trainer repeats itself here, and the prover's machine was like yours. Either it read "
        "something that a rerun lacks, such as a file, a variable or the date, or the checkpoint "
        f"is not its work.{rest}"
    )


def of(heard: Rehearing, progress: Progress) -> str:
    """Empty if no rerun went wrong, or if nothing more can be said."""
    if not (heard.reruns and heard.outcomes and heard.outcomes[-1].problem):
        return ""
    try:
        return _explain(heard.reruns, heard.outcomes[-1], progress)
    except (Inconclusive, Rejected):
        return ""


def of_script(script: Script, cause: Inconclusive | Rejected | None) -> str:
    """The same where the audit of a recorded proof failed for its script."""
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
