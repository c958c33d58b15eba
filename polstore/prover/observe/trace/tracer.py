"""Keeps the tape of the current step, and ends it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from enum import Enum, auto
from typing import Any

import torch
from torch import Tensor

from polstore.prover.loading.position import Handed
from polstore.prover.observe import watch
from polstore.prover.observe.live import LiveStep, LiveUpdate
from polstore.prover.observe.owner import Owner
from polstore.prover.observe.state import LiveState
from polstore.prover.observe.trace import chance
from polstore.prover.observe.trace import nodes as n
from polstore.prover.observe.trace.draws import Draws
from polstore.prover.observe.trace.holdings import Holdings
from polstore.prover.observe.trace.mode import Mode
from polstore.prover.observe.trace.nodes import Fixed
from polstore.prover.observe.trace.places import Place, address_of
from polstore.prover.observe.trace.slicing import Analysis
from polstore.prover.observe.trace.sources import Earlier, FromLoader, Sources
from polstore.prover.observe.trace.steps import Planner, Unsettled
from polstore.prover.observe.trace.tape import Tape

# An evaluation is cut off the tape again once it has this many nodes, or copies of this size.
_LONG = 20_000
_LARGE = 16 << 20


class Tail(Enum):
    """What the loop did to the state after its last step."""

    NOTHING = auto()
    LOGGED = auto()
    # There is no traced step to add it to.
    LOST = auto()


class _Paused:
    def __init__(self, mode: Mode) -> None:
        self._mode = mode

    def __enter__(self) -> None:
        self._mode.pause()

    def __exit__(self, *_: object) -> None:
        self._mode.go_on()


class Tracer:
    """Until `take_over`, it only listens between logged passes, in case the loop does more there.

    `stream` is the lowest rank that draws as this one does.
    """

    def __init__(
        self,
        state: LiveState,
        sources: Sources,
        draws: Draws,
        owner: Owner,
        *,
        leads: bool,
        stream: int,
    ) -> None:
        self._state = state
        self.sources = sources
        self._draws = draws
        self._owner = owner
        self._leads = leads
        self._stream = stream
        self._plan = Planner(leads=leads)
        self.tape = Tape(Holdings(state.on_tape(), state.model.device), sources.find)
        self.mode = Mode(self.tape, sources, draws, self._on_long)
        self.paused: AbstractContextManager[None] = _Paused(self.mode)
        sources.listens = True
        self.mode.seeding = False
        self.step = LiveStep()
        self._before: list[Any] = []
        self._updates: list[LiveUpdate] = []
        self._last: Unsettled | None = None
        # The keys of state that traces have changed.
        self.edited: set[str] = set()
        # Nothing before this node is cut off. And whether a backward pass or an update is running.
        self._mark = len(self.tape.nodes)
        self.is_busy = False
        self._large = _LARGE
        self._traced = 0
        self.begin(0)

    @property
    def is_tracing(self) -> bool:
        return not self.sources.listens

    def _new_tape(self, tensors: Mapping[str, Tensor] | None) -> None:
        holdings = self.tape.holdings
        if tensors is not None and not holdings.are(tensors):
            holdings = Holdings(tensors, holdings.device)
        self.tape = self.mode.tape = Tape(holdings, self.sources.find)
        self.sources.fed = {}
        self._mark = len(holdings.nodes)
        self.mode.limit = 4 * _LONG
        self._large = _LARGE

    def begin(self, number: int) -> None:
        self.sources.step = number
        self._draws.begin(number)
        self.mode.limit = 4 * _LONG

    def start_afresh(self, *, moved: bool) -> None:
        """All so far is logged in another way. `moved` says that buffers may have been replaced."""
        if moved or not self.tape.is_blank:
            self.sources.copies.clear()
            self._new_tape(self._state.on_tape() if moved else None)

    def saw_changes(self) -> bool:
        """Whether the loop has changed weights, buffers or gradients since the tape began."""
        tape = self.tape
        if tape.is_blank:
            return False
        if any(op.does.writes or op.does.is_norm for op, _, _ in tape.nodes):
            analysis = self._plan(tape).analysis
            self._forget_written(tape, analysis)
            sources = (i for i, node in enumerate(tape.nodes) if node[0] in (n.STATE, n.GRADIENT))
            if any(map(analysis.is_written, sources)):
                return True
        # `.data =` shows only in where a tensor lies.
        held = (each for each in tape.known.values() if tape.nodes[each[1]][0] is n.GRADIENT)
        if any(
            (t := known()) is not None and address_of(t) != address for known, _, address in held
        ):
            return True
        return not tape.holdings.are(self._state.on_tape())

    def saw_new_weights(self) -> bool:
        """Whether the loop has changed a weight since the tape began."""
        weights = self._state.weights()
        places = self.tape.holdings.places
        if any(address_of(weights[key]) != places[key].start for key in weights.keys() & places):
            return True
        return not self.tape.is_blank and not self._plan(self.tape).edited.isdisjoint(weights)

    def take_over(self, step: LiveStep) -> None:
        """Trace from the tape's beginning on. `step` has what was logged of this step before it."""
        self.step = step
        self._before = [*step.operations]
        with self.paused:
            for gradient in (each.grad for each in self._state.weights().values()):
                if gradient is not None and self.sources.gradient_of(gradient):
                    self.tape.name(gradient)
            self.sources.stop_listening(self.tape, Analysis(self.tape.nodes, leads=True))
        self.sources.gradient_of = lambda _: None
        self.mode.seeding = True
        self.sources.adopt = self._state.carrying.adopt

    def note_buffers(self) -> None:
        """A pass that nothing logged may have changed them, so their values come from outside."""
        with self.paused:
            for key, buffer in self._state.on_tape().items():
                is_buffer = (
                    key.startswith(("model/", "transient/")) and key not in self._state.weights()
                )
                if is_buffer and address_of(buffer):
                    self.sources.changed_unseen(self.tape, buffer)

    # What the loop does

    def mark(self) -> None:
        self._mark = len(self.tape.nodes)
        self.mode.limit, self._large = self._mark + 4 * _LONG, self.tape.captured_bytes + _LARGE

    def note_loss(self, loss: Tensor) -> None:
        with self.paused:
            self.tape.captures[self.tape.add(n.LOSS, loss)] = loss.detach().clone()

    def note_read(self, tensor: Tensor, values: list[Any]) -> None:
        """Only of a tensor that the step has made. Other numbers come from outside anyway."""
        if (node := self.tape.lookup(tensor)) is not None:
            self.tape.facts[self.tape.append((n.TOLIST, (node,), ()))] = (*values,)

    def note_weights(self) -> None:
        self._check_types(self.tape.sync(self._state.weights(), is_whole=False))

    def note_update(self, update: LiveUpdate, gradients: list[Any], scaling: list[Any]) -> None:
        self.note_weights()
        self.tape.add(n.UPDATE, Fixed(update.optimizer), gradients, scaling)
        self._updates.append(update)

    # Evaluations

    def note_delivery(self, handed: Handed) -> None:
        """A loader may have filled a tensor anew that it has handed out before."""
        tape = self.tape
        tensors = self.sources.deliveries.add(*handed)
        for tensor in tensors if self.sources.fed else ():
            if (found := tape.spans.around(place := Place.of(tensor))) and found[0].is_same(place):
                tape.forget(tensor.untyped_storage(), place)

    def at_delivery(self) -> None:
        if len(self.tape.nodes) > self._mark + _LONG or self.tape.captured_bytes > self._large:
            self._cut_back()

    def _on_long(self) -> None:
        if self.is_busy or torch.is_grad_enabled():
            self.mode.limit += _LONG
        else:
            self._cut_back()

    def _cut_back(self) -> None:
        """Drop the end of the tape, as far as neither the state nor autograd has a use for it.
        Should a later node read one of its tensors after all, that comes from outside."""
        tape = self.tape
        analysis = Analysis(tape.nodes, leads=True)
        alive = ((known(), node) for known, node, _ in tape.known.values())
        awaited = [node for tensor, node in alive if tensor is not None and tensor.grad_fn]
        length = max([self._mark - 1, *analysis.effects, *awaited]) + 1
        while length < len(tape.nodes) and tape.nodes[length][0] in (n.GETITEM, n.SPREAD):
            length += 1
        self._forget_written(tape, analysis)
        stale = analysis.written_after(length)
        places = [p for beside in tape.spans.by_storage.values() for p, at in beside if at in stale]
        storages = [weak for weak, node, _ in tape.made.values() if node in stale]
        tape.truncate(length)
        # A weak reference cannot be hashed once its storage is gone.
        followed = (weak() for weak in (*storages, *(place.storage for place in places)))
        for storage in {each for each in followed if each is not None}:
            tape.forget(storage)
        loaded = (each for each in tape.captures.values() if isinstance(each, FromLoader))
        used = {each.delivery for each in loaded}
        self.sources.fed = {key: each for key, each in self.sources.fed.items() if key in used}
        # If little could be dropped, the next try must wait longer.
        self.mode.limit = 2 * length + 4 * _LONG
        self._mark = length
        self._large = tape.captured_bytes + _LARGE * (1 + length // _LONG)

    def _forget_written(self, tape: Tape, analysis: Analysis) -> None:
        """Outside tensors that the loop changed. Through `.data`, no version counter shows that."""
        spans = (each for beside in tape.spans.by_storage.values() for each in beside)
        written = [place for place, node in spans if analysis.is_written(node)]
        for place in written:
            self.sources.copies.forget(place)
        if written and self._state.is_of_a_declared_optimizer(written):
            self._owner.problem(watch.OPTIMIZER_CHANGED)

    # A step's end

    def _check_types(self, keys: Sequence[str]) -> None:
        for key in (k for k in keys if not self._state.follow_shape(k, self.sources.step + 1)):
            self._owner.problem(
                f"{key.partition('/')[2]} changed its type or shape. Convert the model before or "
                "after the `with` block."
            )

    def _ended(self, turn: int) -> tuple[Unsettled, Mapping[str, Tensor]]:
        tape = self.tape
        state = self._state
        carrying = self._state.carrying
        carrying.grow_older()
        held = state.on_tape(carried=False)
        tensors = held | carrying.tensors()
        self._check_types(tape.sync(tensors, is_whole=True))
        plan = self._plan(tape)
        # Keeping one tensor keeps the nodes that change it, and those may read another.
        while carrying.extend(tape, plan.analysis, held, state.gained_buffers()):
            tensors = held | carrying.tensors()
            tape.sync(tensors, is_whole=False)
            plan = self._plan(tape)
        ended = Unsettled(
            self.sources.step, turn, self.step, self._before, tape, plan, self._updates
        )
        return ended, tensors

    def _hand_over(self, last: Unsettled, ended: Unsettled) -> dict[str, Tensor]:
        """Make the last step leave to this one what it reads."""
        handed = {}
        keys = self._state.carrying.keys_to_hand(ended.tape.holdings.names)
        for node, source in ended.left_to_it().items() if self._leads else ():
            ended.handed[node] = key = next(keys)
            handed[key] = source.captured.tensor
            last.tape.assign(key, source.node)
            ended.tape.assign(key, None)
        if handed:
            last.plan = self._plan(last.tape)
            ended.plan = self._plan(ended.tape)
        return handed

    def _settle(self, unsettled: Unsettled) -> None:
        feeds, problem = unsettled.settle(self.sources, self.mode.lines, self._stream)
        for feed in feeds:
            self._owner.add_batch(feed)
        if problem:
            self._owner.problem(problem)

    def _follow_on(self, ended: Unsettled, tensors: Mapping[str, Tensor]) -> None:
        last = self._last
        self._last = ended
        handed = self._hand_over(last, ended) if last else {}
        self.sources.has_traced_a_step = True
        self._traced += 1
        self.mode.notes_lines = self._traced < chance.STEPS
        self.edited |= ended.plan.edited
        self._forget_written(ended.tape, ended.plan.analysis)
        self.sources.earlier = Earlier(ended.tape, ended.plan.analysis, self._leads)
        self.step = LiveStep()
        self._before = []
        self._updates = []
        self._new_tape(tensors)
        self.begin(ended.number + 1)
        for source in map(ended.tape.captures.get, ended.plan.captured):
            if isinstance(source, FromLoader) and source.delivery.on_use:
                source.delivery.on_use()
        if last:
            self._settle(last)
            if ended.turn:
                ended.before = [*last.step.operations]
            self._owner.last_step_settled(handed)
        self.sources.copies.sweep(ended.number)
        if problem := ended.problem(self.mode.lines):
            self._owner.problem(problem)

    def end_step(self) -> LiveStep:
        """The step's operations are filled in later, by `settle` or at the next step's end."""
        ended, tensors = self._ended(turn=0)
        self._follow_on(ended, tensors)
        return ended.step

    def settle(self) -> None:
        """Fill in the last step as if it were the last of all."""
        if self._last:
            self._settle(self._last)

    def end_run(self, is_changed: Callable[[bool], bool]) -> Tail:
        """`is_changed` makes the ranks agree on whether anything followed the last step."""
        ended, tensors = self._ended(turn=1)
        if not is_changed(bool(ended.plan.analysis.effects)):
            return Tail.NOTHING
        if not self._last:
            return Tail.LOST
        ended.step = self._last.step
        self._follow_on(ended, tensors)
        return Tail.LOGGED
