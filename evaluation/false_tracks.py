"""Audits each theft with true tracks, and with tracks that hide its forged span.

Run with `python -m evaluation.false_tracks [SEEDS]`.
"""

import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from msgspec.structs import replace

from evaluation.attacks import audit
from evaluation.forgeries import Forged, Scene
from evaluation.markdown import print_row
from evaluation.parties import acting_as
from evaluation.thefts import THEFTS
from polstore import home
from polstore.access.tracking import prepare
from polstore.proof import tracks
from polstore.store.objects import Piece, Ref, Store, allocate

# Changes a track in place. It has a row for each checkpoint.
Lie = Callable[[np.ndarray], None]


def spread(span: int, rows: np.ndarray) -> None:
    """Show a straight line over the ten spans on each side of that one."""
    first = max(span - 10, 1)
    last = min(span + 11, len(rows) - 2)
    rows[first : last + 1] = np.linspace(rows[first], rows[last], last - first + 1)


def delay(span: int, rows: np.ndarray) -> None:
    """Show that span as idle, so that its change seems to be made by the next one."""
    rows[span + 1] = rows[span]


def write(forged: Forged, lie: Lie | None = None) -> None:
    """Give a proof of float32 tensors its tracks, each changed by `lie`."""
    store = Store.open(forged.store)
    # The auditor meets these tracks as the first that this root has.
    shutil.rmtree(home.path("choices"), ignore_errors=True)
    listed = prepare(store, forged.root, lambda *_: None)
    if lie is None:
        return

    def falsified(track: tuple[str, int] | None) -> tuple[str, int] | None:
        if track is None:
            return None
        store.read(Ref(*track), content := allocate(track[1]))
        lie(np.frombuffer(content, np.float32).reshape(listed.checkpoints, -1))
        return store.put_chunks([Piece(content, len(content), 4)])[0], len(content)

    tensors = {key: tuple(map(falsified, own)) for key, own in listed.tensors.items()}
    tracks.point_to(store, forged.root, store.put_document(replace(listed, tensors=tensors)))


def main(seeds: str = "20") -> None:
    torch.set_num_threads(1)
    print("| Forgery | True tracks | Spread | Delayed |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, acting_as("auditor", Path(folder)):
        scene = Scene(Path(folder))
        for name, forgery in THEFTS.items():
            forged = scene.carry_out(forgery)
            caught = audit(forged, seed=0, data=scene.dataset).intervals
            span = next(each.index for each in caught if not each.exact)
            cells = []
            for lie in (None, partial(spread, span), partial(delay, span)):
                write(forged, lie)
                reports = (audit(forged, seed=n, data=scene.dataset) for n in range(int(seeds)))
                verdicts = Counter(report.verdict for report in reports)
                cells.append(", ".join(f"{n} {verdict}" for verdict, n in verdicts.most_common()))
            print_row(name, *cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
