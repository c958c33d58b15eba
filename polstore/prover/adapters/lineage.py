"""Gives a model that is trained again, as when a notebook's cell runs twice, its last proof as the
parent."""

from contextlib import ExitStack
from typing import Any
from weakref import WeakKeyDictionary

from polstore.prover.observe.recipes import LossFunction
from polstore.prover.record import record
from polstore.prover.run import Run
from polstore.recipe.state.live_model import unwrap
from polstore.store.objects import Location, open_backend

# For each model, the store and the root of its last recording.
_last: WeakKeyDictionary[Any, tuple[str, str | None]] = WeakKeyDictionary()


def record_on(
    stack: ExitStack,
    store: Location,
    model: Any,
    optimizer: Any,
    loss_fn: LossFunction | None,
    options: dict[str, Any],
) -> Run:
    """Start a recording that lasts until `stack` closes, and return its open run.

    If this process has recorded the model into the same store before, that proof is the parent,
    unless the run resumes.
    """
    module = unwrap(model)
    location = open_backend(store).location
    where, root = _last.get(module, (None, None))
    if root and where == location and not options["resume"]:
        options = options | {"parent": root}
    run = record(store, model, optimizer, loss_fn, **options)

    def remember_root() -> None:
        if run.root:
            _last[module] = location, run.root

    stack.callback(remember_root)
    return stack.enter_context(run)
