"""Logs the passes of a loss_fn, with the clipping and the updates between them."""

from typing import Any

from polstore.errors import NotReplayable
from polstore.prover.loading.position import Position
from polstore.prover.observe.graphs import Graphs, Unrecorded, UsersLoss
from polstore.prover.observe.hooks import Hooks
from polstore.prover.observe.live import LivePass
from polstore.prover.observe.owner import Owner
from polstore.prover.observe.recipes import Choice, Forward
from polstore.prover.observe.trace.follower import Follower
from polstore.prover.ranks import Ranks
from polstore.recipe.state.tensors import to_host


class Deaf:
    """A `Listener` that does nothing. It stands in for a follower where a run cannot be traced."""

    def takes_over(self, *, gradients: bool = False) -> bool:
        return False

    def look_away(self) -> None: ...

    def look_again(self, *, moved: bool = False, afresh: bool = True) -> None: ...


class Passes:
    """Runs loss_fn on each batch under a graph, and logs the pass.

    Where no graph fits, the `follower` starts tracing, if there is one.
    """

    def __init__(
        self,
        loss: UsersLoss,
        graphs: Graphs,
        hooks: Hooks,
        follower: Follower | None,
        position: Position,
        ranks: Ranks,
        owner: Owner,
    ) -> None:
        self._loss = loss
        self._graphs = graphs
        self._hooks = hooks
        self._follower = follower
        self._position = position
        self._ranks = ranks
        self._owner = owner

    def _choose(self, batch: Any, *, ends_interval: bool) -> Choice | None:
        """Return how to run this batch, or None if no graph fits and tracing must take over."""
        try:
            choice = self._graphs.choose(batch)
        except NotReplayable as error:
            if self._follower:
                return None
            self._owner.problem(str(error), error)
            return Unrecorded(self._loss, batch)
        return choice.checked() if ends_interval else choice

    def run(self, batch: Any, step: int, *, ends_interval: bool) -> Any:
        """Run and log one forward pass, and return what loss_fn returned."""
        listener = self._follower or Deaf()
        logged = None
        forward = None
        listener.look_away()
        try:
            if choice := self._choose(batch, ends_interval=ends_interval):
                logged, forward = self._run(choice, step)
        finally:
            is_logged = logged is not None and not (forward and forward.failure)
            listener.look_again(moved=bool(logged and logged.changed_buffers), afresh=is_logged)
        if logged is None:
            assert self._follower is not None
            self._follower.take_over()
            return self._follower.run_loss(self._loss, batch)
        if forward is None:
            return None
        if forward.failure and self._follower:
            self._follower.take_over(after_unlogged_pass=True)
        return forward.result

    def _run(self, choice: Choice, step: int) -> tuple[LivePass, Forward | None]:
        """Run the chosen pass, and add it to the step unless it was skipped or is left to
        tracing."""
        hooks = self._hooks
        position = self._position
        owner = self._owner
        # The batch is copied now, since the loss may change it in place.
        inputs = [*map(to_host, choice.inputs)]
        hints = (*position.hints,)
        logged = LivePass(hooks.current.turns, inputs, hints, self._ranks.reduces())
        forward = choice.run(position.seed_for(step, logged.turn))
        if forward is None or (forward.failure and self._follower):
            return logged, forward
        if forward.failure:
            owner.problem(str(forward.failure), forward.failure)
        logged.graph = forward.graph
        logged.loss = forward.loss.item() if forward.loss.is_cpu else forward.loss.detach().clone()
        logged.changed_buffers = forward.may_write and hooks.tensors.mark()
        position.latest.train_on()
        hooks.current.turns += 1
        hooks.add(logged, forward.loss)
        hooks.current.epoch = owner.logged_epoch()
        owner.add_batch(logged)
        return logged, forward
