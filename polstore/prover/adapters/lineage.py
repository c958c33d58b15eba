"""A model that is trained again, as when a notebook's cell runs twice, goes on from its proof."""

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
    """Records until `stack` closes."""
    module = unwrap(model)
    location = open_backend(store).location
    where, root = _last.get(module, (None, None))
    if root and where == location and not options["resume"]:
        options = options | {"parent": root}
    run = record(store, model, optimizer, loss_fn, **options)
    stack.callback(lambda: run.root and _last.update({module: (location, run.root)}))
    return stack.enter_context(run)
