"""What makes checkpoint files replayable: a recipe, the data, and the steps between the files."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor

from polstore import limits
from polstore.errors import Damaged, Inconclusive, NotReplayable, UsageError, first_line
from polstore.files.checkpoints.weights import CheckpointFile
from polstore.files.datasets import sources as dataset_files
from polstore.proof import data
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.prover import outlook, pacing, selfcheck
from polstore.prover.alarms import if_memory_allows
from polstore.prover.build import put_constants
from polstore.prover.observe.export import Reading, capture
from polstore.prover.observe.flattening import WAYS_OUT
from polstore.prover.offline import saved_state
from polstore.prover.offline.step_log import Logged, StepLog
from polstore.recipe import checks, code
from polstore.recipe.exported.interpreter import Program
from polstore.recipe.kernels import devices, switches
from polstore.recipe.state import optimizers
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import from_raw, read_tensor, to_raw
from polstore.replay import legs, tolerance
from polstore.replay.interval import Claimed, Replay
from polstore.replay.trainer import Trainer
from polstore.store.arrays import Raw, lazy, make_arrays
from polstore.store.objects import Location, Store, digest_pieces

_ANY_SIZE = "any"
_CLIPPED = "They replay exactly if gradients are clipped to a norm of {0}. Log clip_norm as {0}."
_USUAL_LIMITS = (1.0, 0.5, 0.1, 0.25, 5.0, 2.0, 10.0, 0.3, 0.05, 0.01)
_USUAL_CAUSES = (
    "Likely causes: lr or another setting differs from the recipe's and is not in the step log; "
    "clipping is not logged as clip_norm; indices are other rows of --data; the recipe's loss_fn "
    "is not the one trained with; or --step is off by one."
)


class Training:
    """Turns --recipe, --data and --steps into a proof's recipe, dataset and log.

    It leaves notes for the run's next commit: the data's columns, the graph for each size of
    batch, and the environment in which the last interval replayed.
    """

    def __init__(
        self,
        header: d.Header,
        earlier: Proof | None,
        recipe: str | None,
        file: Location | None,
        steps: Path | None,
    ) -> None:
        if earlier is None and not (recipe and file):
            raise UsageError(
                "a run's first commit needs both --recipe and --data, or neither, with no --steps."
            )
        self._header = header
        self._earlier = earlier
        self._reference = recipe
        self._steps = steps
        columns = dataset_files.read(file) if file else {}
        self._own = data.LocalRows(list(columns.values())) if columns else None
        self._new_graphs: list[tuple[d.Graph, list[Tensor]]] = []
        self._log: d.Log | None = None
        self._seeks_waypoints = False
        self._notes: dict[str, Any]
        if earlier and earlier.recipe and earlier.tip.resume:
            self._recipe = earlier.recipe
            self._graphs = list(earlier.graphs)
            self._notes = dict(earlier.store.document(earlier.tip.resume, d.Resume).state)
            self._datasets = [dataset.digest for dataset in earlier.datasets]
            if columns and list(columns) != self._notes["columns"]:
                raise UsageError(
                    f"{file} must hold the run's arrays: {', '.join(self._notes['columns'])}."
                )
        else:
            model, loaded = self._code
            described = tuple(optimizers.describe(o, model.parameters) for o in loaded.optimizers)
            self._recipe = model.recipe(described)
            self._graphs = []
            self._datasets = []
            self._notes = {"columns": list(columns), "graphs": {}, "device": model.device.type}
            self._notes["threads"] = min(torch.get_num_threads(), limits.THREADS)
            self._capture_first()
        if self._own and self._own.digest not in self._datasets:
            self._datasets.append(self._own.digest)
        self._dataset = (
            self._datasets.index(self._own.digest) if self._own else len(self._datasets) - 1
        )

    @cached_property
    def _code(self) -> tuple[Model, code.Code]:
        if self._reference is None:
            raise UsageError(
                "this run's loss depends on the size of the batch, and a new size needs "
                "--recipe again."
            )
        loaded = code.load(self._reference)
        return Model(loaded.model), loaded

    @cached_property
    def _rows(self) -> tuple[data.LocalRows | data.StoredRows, int]:
        if self._own or self._earlier is None:
            assert self._own is not None
            return self._own, len(self._own.table) // 32
        dataset = self._earlier.datasets[-1]
        return data.StoredRows(self._earlier.store, dataset), dataset.rows

    def _capture(self, size: int) -> tuple[d.Graph, list[Tensor]]:
        (model, loaded) = self._code
        (rows, count) = self._rows
        leaves = [
            from_raw(raw).to(model.device) for raw in rows.take([i % count for i in range(size)])
        ]
        batch = dict(zip(self._notes["columns"], leaves, strict=True))
        reading = Reading(self._earlier.tip.format) if self._earlier else None
        try:
            nodes, constants = capture(model, loaded.loss_fn, batch, leaves, reading)
        except NotReplayable as error:
            raise NotReplayable(
                f"{str(error).removesuffix(WAYS_OUT).rstrip()} It must use tensor operations only, "
                "and its batch is a dict of the columns of --data: "
                f"{', '.join(f'batch[{name!r}]' for name in batch)}."
            ) from None
        graph = d.Graph(nodes, put_constants(constants, None), model.frozen())
        # Export computes nothing, so it misses data of the wrong type.
        state = model.parameters | {name: b.clone() for name, b in model.buffers().items()}
        try:
            with torch.no_grad():
                Program(graph, constants, model.device)(state, leaves)
        except (RuntimeError, IndexError) as error:
            raise NotReplayable(
                f"the recipe's loss fails on the first rows of --data: {first_line(error)}. "
                "Save the arrays in the types and shapes that training used."
            ) from None
        return graph, constants

    def _add(self, size: str, graph: d.Graph, constants: list[Tensor]) -> None:
        if graph not in self._graphs:
            self._graphs.append(graph)
            self._new_graphs.append((graph, constants))
        self._notes["graphs"] = self._notes["graphs"] | {size: self._graphs.index(graph)}
        try:
            if len(self._graphs) > limits.GRAPHS:
                raise Inconclusive(
                    f"it needs more than {limits.GRAPHS} graphs. Use fewer sizes of batch."
                )
            checks.check_recipe(self._recipe, self._graphs)
        except Inconclusive as problem:
            raise NotReplayable(f"an auditor would not accept this recipe: {problem}") from None

    def _capture_first(self) -> None:
        """A graph that comes out alike for two sizes of batch serves for any."""
        one = self._capture(12)
        other = self._capture(20)
        if one[0] == other[0]:
            self._add(_ANY_SIZE, *one)

    def _graph_for(self, size: int) -> int:
        if not {_ANY_SIZE, str(size)} & self._notes["graphs"].keys():
            self._add(str(size), *self._capture(size))
        return int(self._notes["graphs"].get(_ANY_SIZE, self._notes["graphs"].get(str(size))))

    def _transient(self, slot: d.Slot) -> Raw:
        if earlier := self._earlier:
            return lazy(earlier.store, earlier.checkpoint(earlier.tip.links[-1]).arrays[slot.key])
        return to_raw(self._code[0].tensors()[slot.same_as or slot.name])

    def state_in(self, file: CheckpointFile, path: Location) -> saved_state.FileState:
        return saved_state.under_recipe(file, path, self._recipe, self._transient)

    @cached_property
    def _step_log(self) -> StepLog:
        if self._steps is None:
            raise UsageError(
                f"the run {self._header.name!r} has begun with a recipe, so each later commit "
                "needs --steps LOG. To begin another, give --run NAME."
            )
        return StepLog(self._steps)

    def logged_end(self) -> int:
        selfcheck.say(f"with no --step, this is step {self._step_log.end}, where the log ends.")
        return self._step_log.end

    def _step(self, logged: Logged) -> d.Step:
        operations: list[d.Operation] = []
        for rows in logged.batches:
            columns = self._rows[0].take(rows)
            layouts = tuple(d.Layout(column.dtype, column.shape) for column in columns)
            batch = d.Batch(
                digest_pieces([data.joined(columns)])[0],
                layouts,
                source=d.Chosen(self._dataset, tuple(rows)),
            )
            seed = None if operations else logged.seed
            operations.append(
                d.Pass(self._graph_for(len(rows)), batch, logged.loss_factor, seed=seed)
            )
        if logged.clip_norm is not None:
            operations.append(d.Clip(logged.clip_norm))
        settings = iter(logged.settings)
        for index, optimizer in enumerate(self._recipe.optimizers):
            operations.append(d.Update(tuple(next(settings) for _ in optimizer.groups), index))
        return d.Step(tuple(operations), epoch=logged.epoch)

    def check(
        self, step: int, tensors: dict[str, Raw], values: dict[str, d.Number], *, self_check: bool
    ) -> None:
        """Read the steps that lead to this checkpoint, and raise if they would not verify."""
        earlier = self._earlier
        end = d.Checkpoint(make_arrays(tensors, self._header.chunk_bytes), values)
        try:
            checks.check_checkpoint(self._recipe, end, step)
        except Damaged as problem:
            raise UsageError(
                f"{problem} Check that the recipe makes the model and optimizer that were saved."
            ) from None
        if earlier is None:
            selfcheck.say(outlook.FROM_FILES)
            if step:
                selfcheck.say(
                    f"the run begins at step {step}, so an audit will be inconclusive. Commit "
                    "step 0 first."
                )
            return
        if step - earlier.step > limits.INTERVAL_STEPS:
            raise UsageError(
                f"an interval may have up to {limits.INTERVAL_STEPS} steps. Commit more often."
            )
        self._require_counted(earlier, end, step)
        logged = self._step_log.steps(earlier.step, step, self._recipe, self._rows[1])
        device = devices.choose("auto", self._notes["device"])
        environment = replace(
            switches.environment(device, earlier.tip.format), threads=self._notes["threads"]
        )
        self._log = d.Log(tuple(map(self._step, logged)), environment)
        selfcheck.require_accepted(
            self._header, self._recipe, self._graphs, self._log, earlier.step
        )
        if (line := self._step_log.may_be_cut(earlier.step, step)) and not self_check:
            raise UsageError(
                f"{self._steps}, line {line}: it may still be being written. End it with a newline."
            )
        self._seeks_waypoints = self_check and earlier.intervals >= self._notes.get("probe", 0)
        doubt = self._step_log.doubt(earlier.step, step, self._recipe)
        if doubt and not self_check:
            selfcheck.say(f"{doubt} With --no-self-check, nothing has confirmed that it is right.")
        # No reading of a log shows that it is complete, so every interval is replayed.
        if self_check:
            claimed = Claimed(
                {key: (lambda raw=raw: from_raw(raw)) for key, raw in tensors.items()}, values
            )
            self._replay(earlier, self._log, logged, end, claimed, line, doubt)

    def _require_counted(self, earlier: Proof, end: d.Checkpoint, step: int) -> None:
        """Most optimizers count their steps, which shows a wrong --step without any replay."""

        def count(checkpoint: d.Checkpoint) -> float:
            counters = (
                a for k, a in checkpoint.arrays.items() if k.endswith("/step") and not a.shape
            )
            return max((float(read_tensor(earlier.store, array)) for array in counters), default=0)

        taken = count(end) - count(earlier.checkpoint(earlier.tip.links[-1]))
        # A float32 counter stops at 2**24.
        if 0 < count(end) < 2**24 and taken != step - earlier.step:
            raise UsageError(
                f"the checkpoint's optimizer has taken {taken:.0f} steps since step "
                f"{earlier.step}, so this is not step {step}. "
                f"Give --step {earlier.step + taken:.0f}."
            )

    def _replays(self, earlier: Proof, logs: Sequence[d.Log]) -> list[Replay]:
        for _, constants in self._new_graphs:
            put_constants(constants, earlier.store)
        device = devices.choose("auto", self._notes["device"])
        trainer = Trainer(earlier.store, self._header, self._recipe, self._graphs, device)

        def fetch(each: d.Fed) -> list[Raw]:
            assert isinstance(each.batch.source, d.Chosen)
            return self._rows[0].take(each.batch.source.indices)

        first = earlier.step
        seconds = limits.INTERVAL_SECONDS
        return [
            Replay(trainer, fetch, log, first, log.environment.threads, seconds) for log in logs
        ]

    def waypoints(self, end: d.Checkpoint) -> list[d.Waypoint]:
        """Stores those that the interval needs, if it is one to look at. `end` is stored by now."""
        if not (self._seeks_waypoints and (earlier := self._earlier) and self._log):
            return []
        [replay] = self._replays(earlier, [self._log])
        start = earlier.checkpoint(earlier.tip.links[-1])
        claimed = Claimed.stored(earlier.store, end)
        found = []
        error = 0.0
        with (
            if_memory_allows("the search for waypoints"),
            selfcheck.replaying(replay.trainer.device),
        ):
            error = replay.sensitivity(start, claimed) if len(self._log.steps) > 1 else 0.0
            if error > legs.AIM:
                if selfcheck.is_exact(replay, start, end):
                    found = legs.chart(replay, start, claimed, legs.AIM, cut=True)
                else:
                    selfcheck.say(
                        "this interval does not replay exactly here, so it gets no waypoints, and "
                        "an audit may be inconclusive. Commit on the machine that trained, or save "
                        "checkpoints more often."
                    )
        goes_on = found or pacing.is_early_and_sensitive(earlier.intervals, error)
        later = pacing.next_probe(earlier.intervals, repeats=True)
        self._notes["probe"] = earlier.intervals + 1 if goes_on else later
        return found

    def _unlogged_clipping(self, earlier: Proof, log: d.Log, end: d.Checkpoint) -> float | None:
        """The usual limit under which a log without any clipping gives the checkpoint, if one does.
        Clipped steps are shorter, and would look like those of a rate that was rounded up."""

        def clipped(step: d.Step, limit: float) -> d.Step:
            first = next(at for at, op in enumerate(step.operations) if isinstance(op, d.Update))
            before = step.operations[:first]
            after = step.operations[first:]
            return replace(step, operations=(*before, d.Clip(limit), *after))

        if any(isinstance(op, d.Clip) for step in log.steps for op in step.operations):
            return None
        start = earlier.checkpoint(earlier.tip.links[-1])
        logs = [replace(log, steps=(*(clipped(s, x) for s in log.steps),)) for x in _USUAL_LIMITS]
        tries = zip(_USUAL_LIMITS, self._replays(earlier, logs), strict=True)
        return next((limit for limit, each in tries if selfcheck.is_exact(each, start, end)), None)

    def _replay(
        self,
        earlier: Proof,
        log: d.Log,
        logged: Sequence[Logged],
        end: d.Checkpoint,
        claimed: Claimed,
        cut: int | None,
        doubt: str | None,
    ) -> None:
        # The training process may have used one thread, and its thread count decides the last bits.
        counts = dict.fromkeys([log.environment.threads, 1])
        logs = [replace(log, environment=replace(log.environment, threads=n)) for n in counts]
        replays = self._replays(earlier, logs)
        start = earlier.checkpoint(earlier.tip.links[-1])
        trainer = replays[0].trainer
        with selfcheck.replaying(trainer.device):
            exact = (at for at, each in enumerate(replays) if selfcheck.is_exact(each, start, end))
            finding, self._log = selfcheck.Finding(True), logs[(found := next(exact, None)) or 0]
            may_be_rounding = False
            limit = None
            if found is None:
                limit = self._unlogged_clipping(earlier, log, end)
                doubt = doubt if limit is None else _CLIPPED.format(limit)
                replay = replays[0]
                cap = tolerance.cap_for(earlier.tip.format)
                finding = selfcheck.judge(replay, start, (), claimed, cap)
                # The first interval has vouched for the recipe, and a later one may be chaotic.
                if finding.mismatch and earlier.intervals and not cut:
                    outcome = replay.calibrate(start, replay.run(start), claimed, 0, cap)
                    is_chaotic = outcome.judgement.drift > tolerance.FLOORS["weights"]
                    is_undecided = outcome.finite and not outcome.forged
                    may_be_rounding = is_undecided and (is_chaotic or not doubt) and not limit
        self._notes["threads"] = self._log.environment.threads
        lacking = trainer.state().tensors.keys() - end.arrays.keys()
        causes = {
            "The checkpoint lacks the optimizer's state. "
            'Save {"model": ..., "optimizer": ...} with torch.save.': lacking,
            "The model draws random numbers, as dropout does. Call torch.manual_seed before each "
            "forward pass, and log that as seed.": trainer.drew
            and any(each.seed is None for each in logged),
            f"Line {cut} of {self._steps} may still be being written. End it with a newline.": cut,
            _CLIPPED.format(limit): limit,
            f"{doubt or ''} {_USUAL_CAUSES}": True,
        }
        if cut and not finding.exact:
            finding = finding._replace(mismatch=finding.mismatch or "the replay is not exact")
        cause = next(text.strip() for text, applies in causes.items() if applies)
        steps = f"steps {earlier.step} to {earlier.step + len(logged) - 1}"
        if not earlier.intervals:
            selfcheck.report(finding, len(logged), cause, doubt or "")
        elif may_be_rounding:
            selfcheck.say(
                f"{steps} do not replay here: {finding.mismatch}. That may be rounding, and an "
                "audit on this kind of machine would be inconclusive. If it is the one that "
                f"trained, something is wrong. {cause}"
            )
        elif finding.mismatch:
            raise NotReplayable(
                f"{steps} do not replay from the recipe, so the proof would not verify: "
                f"{finding.mismatch}. {cause}"
            )
        elif not finding.exact:
            selfcheck.say(
                f"{steps} replay within tolerance (error {finding.error:.2g} of the update) but "
                f"not exactly, so `verify --exact` will not pass. {doubt or ''}".rstrip()
            )

    @property
    def brings_new_data(self) -> bool:
        return self._dataset == len(self._earlier.tip.datasets if self._earlier else ())

    def write(self, store: Store) -> tuple[str | None, dict[str, Any]]:
        """Store it all. Returns the log's digest, and the fields of the tip."""
        datasets = list(self._earlier.tip.datasets if self._earlier else ())
        if self._own and self.brings_new_data:
            datasets.append(
                store.put_document(
                    data.make_dataset(self._own.columns, self._own.table, store, store)
                )
            )
        for _, constants in self._new_graphs:
            put_constants(constants, store)
        recipe = replace(self._recipe, graphs=tuple(map(store.put_document, self._graphs)))
        fields = {"recipe": store.put_document(recipe), "datasets": tuple(datasets)}
        fields["resume"] = store.put_document(d.Resume(self._notes, {}))
        return store.put_document(self._log) if self._log else None, fields
