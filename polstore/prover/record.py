"""`record`, the function with which a user starts to record a training loop."""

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

    Return the `Run` to use in the `with` statement. The loop inside stays as it is, and is traced.
    Under `polstore run`, an auditor gets the first weights and the batches by running the script.

    model: the module that is trained, or a list of them.
    optimizer: the optimizer, or a list of them. Leave it out if the loop updates weights itself.
    loss_fn: a function of the model and a batch. If you give one, call `run.loss(batch)` in the
        loop. It is exported as a graph where possible, which costs less for each step than a trace.
    every: how many steps of the first optimizer lie between two checkpoints. Longer intervals
        store less, and differ more when they are replayed on other hardware.
    name: the run's name in the ledger. By default, the model's class.
    parent: the root of the proof whose last weights this run starts from.
    keep_data: False keeps batches out of the store, until `polstore reveal` is asked for some.
    keep_every: hash every checkpoint, but keep only one in this many.
    encrypt: encrypt the proof, so that others can read it only after `polstore grant`.
    scaler: the loop's GradScaler, if it uses one.
    resume: go on from this run's last commit, if it has one. "loaded" goes on from the commit
        that equals a state you have loaded yourself.
    state: an object with a `state_dict`, such as a scheduler, for `resume` to restore. It may
        also be a list or a dict of such objects.
    self_check: replay the first steps, and raise if the proof would not verify. Also find where
        the run needs waypoints: extra states that let another machine verify chaotic training.
    capture: False records a loss_fn that cannot even be traced. Auditors must then run your code.
    timestamp: the URL of an RFC 3161 authority that is to date the proof.
    timestamp_every: seconds between two requests to that authority. It is also asked at the end.
    deterministic: inside the block, use only kernels that give the same bits each time.
    portable: train in an arithmetic that gives the same bits on every machine. It is slower.
    checksums: keep a checksum of each tensor after every step, so that `verify --locate` and `diff`
        can name a step. By default only on a CPU, and for up to 64 MiB of trained weights.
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
