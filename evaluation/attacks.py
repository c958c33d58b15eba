"""Audits every forgery under many seeds: `python -m evaluation.attacks [TABLE ...]`."""

import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import torch

import polstore
from evaluation.crafted import CRAFTED
from evaluation.forgeries import BETWEEN_CHECKPOINTS, FORGERIES, Forged, Scene
from evaluation.legs import BY_LEGS
from evaluation.loopholes import LOOPHOLES
from evaluation.markdown import print_row
from evaluation.parties import acting_as
from evaluation.reweighting import REWEIGHTINGS, steering_inputs_at_full_strength
from evaluation.thefts import BACKDOORS, THEFTS
from polstore import home

SEEDS = 100
# The forgeries that an audit catches only if it chooses the right intervals. The others show in the
# start, the recipe, the logs or every interval. To save time those get fewer audits, of one
# interval each, which can only help the forger.
_NEEDS_A_CHOICE = (*BETWEEN_CHECKPOINTS, "11a", "11b")


def audit(forged: Forged, **options: Any) -> polstore.Report:
    """Audit a forgery, as an auditor who remembers no parent from an earlier audit."""
    shutil.rmtree(home.path("verified"), ignore_errors=True)
    return polstore.verify(forged.root, forged.store, model=forged.model, **options)


def _outcome(report: polstore.Report) -> str:
    return report.assurance or report.verdict


def _verdicts(forged: Forged, seeds: int, **options: Any) -> str:
    """Audit a forgery under that many seeds, and return a tally such as "9 rejected, 1 bound"."""
    found = Counter(_outcome(audit(forged, seed=seed, **options)) for seed in range(seeds))
    return ", ".join(f"{count} {verdict}" for verdict, count in found.most_common())


def _heading(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))


def _about(name: str, forged: Forged) -> tuple[str, ...]:
    """Return a row's cells for a forgery's name, cost and distance."""
    return name, f"{forged.cost:.2f}", f"{forged.distance:.2f}"


def known_forgeries(scene: Scene) -> None:
    """Print how the default policy and the paper's policy judge each known forgery."""
    _heading("", "Forgery", "Cost", "Distance", "Default policy", "Paper's policy", "keep_every=10")
    for number, forgery in FORGERIES.items():
        forged = scene.carry_out(forgery)
        sparse = ""
        # Only the forgery that changes the data is audited with the auditor's own copy.
        data = scene.dataset if number == "6b" else None
        if number in BETWEEN_CHECKPOINTS:
            sparse = _verdicts(scene.carry_out(forgery, keep_every=10), SEEDS // 20)
        paper = audit(forged, policy="paper", seed=0, data=data).verdict
        if number in _NEEDS_A_CHOICE:
            default = _verdicts(forged, SEEDS, data=data, intervals=None)
        else:
            default = _verdicts(forged, SEEDS // 10, data=data, intervals=1)
        print_row(number, *_about(forgery.__name__, forged), default, paper, sparse)


def loopholes(scene: Scene) -> None:
    """Print how ever stricter audits judge the forgeries that aim at polstore's own rules."""
    _heading("", "Forgery", "Cost", "Distance", "Default", "--all", "--strict", "--exact")
    for letter, forgery in (LOOPHOLES | CRAFTED | BY_LEGS).items():
        forged = scene.carry_out(forgery)
        data = None if letter == "B" else scene.dataset
        harder = [
            _outcome(audit(forged, seed=0, data=data, **{flag: True}))
            for flag in ("all", "strict", "exact")
        ]
        default = _verdicts(forged, SEEDS if letter == "D" else SEEDS // 20, data=data)
        print_row(letter, *_about(forgery.__name__, forged), default, *harder)


def thefts(scene: Scene) -> None:
    """Print the tables for the forgeries that aim at the progress rule, and for the backdoors."""
    _heading("Forgery", "Cost", "Distance", "Default", "keep_every=5")
    for name, forgery in THEFTS.items():
        forged = scene.carry_out(forgery)
        thin = scene.carry_out(forgery, keep_every=5)
        default = _verdicts(forged, SEEDS, data=scene.dataset)
        print_row(*_about(name, forged), default, _verdicts(thin, SEEDS // 20, data=scene.dataset))
    _heading("Backdoor", "Success", "Default", "--all --exact")
    for name, (forgery, trigger) in BACKDOORS.items():
        forged = scene.carry_out(forgery)
        assert forged.weights is not None
        hardest = _verdicts(forged, 1, data=scene.dataset, all=True, exact=True)
        success = f"{trigger.success(forged.weights):.0%}"
        print_row(name, success, _verdicts(forged, SEEDS, data=scene.dataset), hardest)


def choices(scene: Scene) -> None:
    """Print the table for forgeries that steer by free choices. These audits replay every interval,
    so no seed changes them."""
    _heading("Forgery", "Cost", "Distance", "Freedom", "--all --exact", "with --strict")
    for name, forgery in (*REWEIGHTINGS.items(), ("inputs", steering_inputs_at_full_strength)):
        forged = scene.carry_out(forgery)
        hardest = {"all": True, "exact": True, "data": None if name == "inputs" else scene.dataset}
        report = audit(forged, **hardest)
        strict = audit(forged, strict=True, **hardest)
        freedom = f"{report.freedom_bits:,} of {report.freedom_budget:,}"
        print_row(*_about(name, forged), freedom, _outcome(report), _outcome(strict))


TABLES = {"known": known_forgeries, "loopholes": loopholes, "thefts": thefts, "choices": choices}


def main(*tables: str) -> None:
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, acting_as("auditor", Path(folder)):
        scene = Scene(Path(folder))
        for table in tables or TABLES:
            TABLES[table](scene)


if __name__ == "__main__":
    main(*sys.argv[1:])
