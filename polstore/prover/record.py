"""`record`: its keywords, and what they mean."""

from collections.abc import Sequence
from typing import Any, Literal, cast

import torch
from torch import nn

from polstore.errors import UsageError
from polstore.prover.observe.recipes import LossFunction
from polstore.prover.run import Run
from polstore.prover.script import link
from polstore.prover.script.audited import Audited
from polstore.prover.settings import Settings
from polstore.prover.trained import name_of
from polstore.store.objects import Location


def record(
    store: Location,
    model: nn.Module | Sequence[nn.Module],
    optimizer: torch.optim.Optimizer | Sequence[torch.optim.Optimizer] = (),
    loss_fn: LossFunction | None = None,
    *,
    every: int = 50,
    name: str | None = None,
    parent: str | None = None,
    keep_data: bool = True,
    keep_every: int = 1,
    encrypt: bool = False,
    scaler: Any = None,
    resume: bool | Literal["loaded"] = False,
    state: Any = None,
    self_check: bool = True,
    capture: bool = True,
    timestamp: str | None = None,
    timestamp_every: float = 3600,
    deterministic: bool = False,
    portable: bool = False,
    checksums: bool | None = None,
) -> Run:
    """Record the training inside a `with` block into `store`, a folder or a bucket's URL.

    The loop inside stays as it is, and is traced. With a `loss_fn` it calls `run.loss(batch)`,
    and the loss is exported as a graph where that is possible, which costs less for each step.
    A loop that changes the weights itself, with no optimizer, leaves that out.
    Under `polstore run`, the script itself explains the start and the batches to an auditor.

    every: steps of the first optimizer between checkpoints.
    name: the run's name in the ledger. By default, the model's class.
    parent: the root of the proof whose last weights this run starts from.
    keep_data: False keeps batches out of the store, until `polstore reveal` is asked for some.
    keep_every: hash every checkpoint, but keep only one in this many.
    encrypt: only those whom you `polstore grant` access can read the proof.
    scaler: the loop's GradScaler.
    resume: go on from this run's last commit, if it has one. "loaded" goes on from the commit
        that equals a state you have loaded yourself.
    state: things with a `state_dict`, such as a scheduler, for `resume` to restore.
    self_check: replay the first steps, and raise if the proof would not verify. Also find where
        the run needs waypoints.
    capture: False records a loss_fn that cannot even be traced. Auditors must then run your code.
    timestamp: an RFC 3161 authority's URL, asked every `timestamp_every` seconds and at the end.
    deterministic: inside the block, use only kernels that give the same bits each time.
    portable: train in an arithmetic that gives the same bits on every machine. It is slower.
    checksums: keep one of each tensor after every step, so that `verify --locate` and `diff` can
        name a step. By default only on a CPU, and for up to 64 MiB of trained weights.
    """
    if loss_fn is not None and not callable(loss_fn):
        raise UsageError("loss_fn must be a function of the model and a batch, or be left out.")
    greeting = link.greet()
    script = None
    if greeting.is_audited:
        return cast(Run, Audited(model, optimizer, may_trace=bool(capture)))
    if greeting.documents and greeting.source:
        script = link.Link(greeting.documents, greeting.source)
        store = script.documents.store or store
        encrypt = encrypt or script.documents.encrypt
    settings = Settings(
        every=every,
        name=name_of(model) if name is None else name,
        parent=parent,
        keep_data=bool(keep_data),
        keep_every=1 if keep_every is None else keep_every,
        encrypt=bool(encrypt),
        scaler=scaler,
        resume=resume,
        state=state,
        self_check=self_check,
        capture=capture,
        timestamp=timestamp,
        timestamp_every=timestamp_every,
        deterministic=bool(deterministic),
        portable=bool(portable),
        checksums=None if checksums is None else bool(checksums),
        script=script,
    )
    return Run(store, model, optimizer, loss_fn, settings)
