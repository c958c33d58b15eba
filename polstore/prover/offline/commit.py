"""`commit`: adds a checkpoint file to a run. Nothing is written until all input is checked."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from polstore.errors import UsageError
from polstore.files.checkpoints import weights as checkpoint_files
from polstore.ledger import keys
from polstore.proof import documents as d
from polstore.proof import routes
from polstore.proof.reader import Proof
from polstore.proof.writer import (
    Writer,
    check_name,
    earlier_proofs,
    open_destination,
    resolve_parent,
)
from polstore.prover.offline import saved_state
from polstore.store.arrays import Raw, chunk_bytes_for, make_arrays
from polstore.store.encryption import RunKey
from polstore.store.objects import Location

if TYPE_CHECKING:
    from polstore.prover.offline.replayable import Training


def _require_continuable(earlier: Proof, parent: str | None, encrypt: bool, recipe: bool) -> None:
    """Raise UsageError unless a commit with these options can be added to the `earlier` run."""
    if earlier.trainer:
        problem = "is recorded by `polstore run`, and goes on with its own command"
    elif earlier.header.nonce is not None:
        problem = "is recorded by polstore.record, and goes on with resume=True"
    elif parent not in (None, earlier.header.parent):
        problem = "began with another parent, or none"
    elif encrypt and not earlier.store.run_key:
        problem = "began unencrypted"
    elif recipe and not earlier.tip.recipe:
        problem = "began without --recipe, --data and --steps"
    else:
        return
    raise UsageError(f"the run {earlier.header.name!r} {problem}. Start another with --run NAME.")


def _require_new_or_same(earlier: Proof, step: int, tensors: dict[str, Raw], values: Any) -> bool:
    """Return False if the checkpoint comes after the run's last, and True if the run has this very
    one already. Raise UsageError otherwise."""
    if step > earlier.step and not earlier.tip.final:
        return False
    links = [link for link in earlier.links if link.step == step]
    if links:
        given = d.Checkpoint(make_arrays(tensors, earlier.header.chunk_bytes), values)
        if earlier.checkpoint(links[0]) == given:
            return True
    remedy = "Start" if earlier.tip.final else "Give a later --step, or start"
    raise UsageError(
        f"the run {earlier.header.name!r} {'ended' if earlier.tip.final else 'is already'} at "
        f"step {earlier.step}, and this is not its checkpoint at step {step}. "
        f"{remedy} another run with --run NAME."
    )


def commit(
    store: Location,
    checkpoint: Location,
    *,
    run: str = "default",
    step: int | None = None,
    recipe: str | None = None,
    data: Location | None = None,
    steps: Location | None = None,
    parent: str | None = None,
    encrypt: bool = False,
    final: bool = False,
    self_check: bool = True,
) -> str:
    """Add a checkpoint file to a run, and return the run's new root. The keywords are the options
    of `polstore commit`.

    A checkpoint that the run has already is stored again, which heals any damaged chunks of it.
    """
    if step is not None and not 0 <= step < 2**63:
        raise UsageError(f"--step counts optimizer steps from 0, so it cannot be {step}.")
    file = checkpoint_files.read(checkpoint)
    destination = open_destination(store)
    earlier = next(earlier_proofs(destination, check_name(run)), None)
    parent = resolve_parent(destination, parent)
    if earlier:
        _require_continuable(earlier, parent, encrypt, bool(recipe or data or steps))
        header = earlier.header
    else:
        size = chunk_bytes_for(sum(raw.nbytes for raw in file.weights.values()))
        header = d.Header(run, keys.signer(), size, parent=parent)

    training: Training | None = None
    if recipe or data or steps or (earlier and earlier.tip.recipe):
        from polstore.prover.offline import replayable  # Only now, since it loads torch.

        training = replayable.Training(
            header, earlier, recipe, data, Path(steps).expanduser() if steps else None
        )
    tensors, values = (
        training.state_in(file, checkpoint) if training else saved_state.as_saved(file, checkpoint)
    )
    if step is None:
        if earlier is None:
            step = 0
        elif training:
            step = training.logged_end()
        else:
            step = earlier.step + 1
    known = bool(earlier and _require_new_or_same(earlier, step, tensors, values))
    if training and known and training.brings_new_data:
        raise UsageError(
            f"the run {run!r} has this checkpoint already, with other data. Give the new --data "
            "with a later checkpoint, or start another run with --run NAME."
        )
    if training and not known:
        training.check(step, tensors, values, self_check=self_check)

    target = earlier.store if earlier else destination.under(RunKey.generate() if encrypt else None)
    with Writer(target, header, earlier.tip if earlier else None) as writer:
        stored = d.Checkpoint(writer.arrays(tensors), values)
        state = target.put_document(stored)
        route = training.waypoints(stored) if training else []
        log, fields = training.write(target) if training else (None, {})
        if earlier and known:
            if not final or earlier.tip.final or step != earlier.step:
                target.sync()
                return earlier.root
        else:
            link = d.Link(step, state, log)
            writer.add(link)
            if route:
                routes.write(target, link, route)
        return writer.commit(final=final, **fields)
