"""What makes checkpoint files replayable: a recipe, the data, and the steps between the files."""

from collections.abc import Sequence
from functools import cached_property, partial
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
from polstore.prover.alarms import if_memory_allows, say
from polstore.prover.build import put_constants
from polstore.prover.observe.export import Reading, capture
from polstore.prover.observe.flattening import WAYS_OUT
from polstore.prover.offline import diagnosis, saved_state
from polstore.prover.offline.step_log import Logged, StepLog
from polstore.recipe import checks, code
from polstore.recipe.exported.interpreter import Program
from polstore.recipe.kernels import devices, switches
from polstore.recipe.state import optimizers
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import from_raw, read_tensor, to_raw
from polstore.replay import legs
from polstore.replay.interval import Claimed, Replay
from polstore.replay.trainer import Trainer
from polstore.store.arrays import Raw, lazy, make_arrays
from polstore.store.objects import Location, Store, digest_pieces

# In the notes, the key of a graph that serves for every size of batch.
_ANY_SIZE = "any"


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
        self._given_rows = data.LocalRows(list(columns.values())) if columns else None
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
        given = self._given_rows
        if given and given.digest not in self._datasets:
            self._datasets.append(given.digest)
        self._dataset = self._datasets.index(given.digest) if given else len(self._datasets) - 1

    @cached_property
    def _code(self) -> tuple[Model, code.Code]:
        """The model and the rest of what --recipe returns. It is run only when it is needed."""
        if self._reference is None:
            raise UsageError(
                "this run's loss depends on the size of the batch, and a new size needs "
                "--recipe again."
            )
        loaded = code.load(self._reference)
        return Model(loaded.model), loaded

    @cached_property
    def _rows(self) -> tuple[data.LocalRows | data.StoredRows, int]:
        """The data and its number of rows: from --data, or else the run's newest dataset."""
        if self._given_rows or self._earlier is None:
            assert self._given_rows is not None
            return self._given_rows, len(self._given_rows.table) // 32
        dataset = self._earlier.datasets[-1]
        return data.StoredRows(self._earlier.store, dataset), dataset.rows

    def _capture(self, size: int) -> tuple[d.Graph, list[Tensor]]:
        """Export the loss for a batch of `size` rows, and return the graph and its constants. Raise
        NotReplayable if that fails, or if the graph fails on the data."""
        model, loaded = self._code
        rows, count = self._rows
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

    def _add_graph(self, size: str, graph: d.Graph, constants: list[Tensor]) -> None:
        """Note the graph for a size of batch. Raise NotReplayable if an auditor would refuse it."""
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
        """Export the loss for two sizes of batch. If both give one graph, it serves for any."""
        one = self._capture(12)
        other = self._capture(20)
        if one[0] == other[0]:
            self._add_graph(_ANY_SIZE, *one)

    def _graph_for(self, size: int) -> int:
        """Return the number of the graph for a batch of `size` rows, and export it if it is new."""
        key = _ANY_SIZE if _ANY_SIZE in self._notes["graphs"] else str(size)
        if key not in self._notes["graphs"]:
            self._add_graph(key, *self._capture(size))
        return int(self._notes["graphs"][key])

    def _transient(self, slot: d.Slot) -> Raw:
        """Return a buffer that state dicts leave out, from the last checkpoint or the model."""
        if earlier := self._earlier:
            return lazy(earlier.store, earlier.checkpoint(earlier.tip.links[-1]).arrays[slot.key])
        return to_raw(self._code[0].tensors()[slot.same_as or slot.name])

    def state_in(self, file: CheckpointFile, path: Location) -> saved_state.FileState:
        """Return the state in a checkpoint file, under the recipe's names."""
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
        """Return the step at which the log ends, and tell the user that it stands for --step."""
        say(f"with no --step, this is step {self._step_log.end}, where the log ends.")
        return self._step_log.end

    def _step(self, logged: Logged) -> d.Step:
        """Return a step of the user's log as the proof holds it."""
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
            say(outlook.FROM_FILES)
            if step:
                say(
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
        cut_line = self._step_log.may_be_cut(earlier.step, step)
        if cut_line and not self_check:
            raise UsageError(
                f"{self._steps}, line {cut_line}: it may still be being written. End it with a "
                "newline."
            )
        self._seeks_waypoints = self_check and earlier.intervals >= self._notes.get("probe", 0)
        doubt = self._step_log.doubt(earlier.step, step, self._recipe)
        if doubt and not self_check:
            say(f"{doubt} With --no-self-check, nothing has confirmed that it is right.")
        # No reading of a log shows that it is complete, so every interval is replayed.
        if self_check:
            claimed = Claimed(
                {key: (lambda raw=raw: from_raw(raw)) for key, raw in tensors.items()}, values
            )
            interval = diagnosis.Interval(
                earlier, self._log, logged, end, claimed, self._steps, cut_line, doubt
            )
            self._log = diagnosis.check(interval, partial(self._replays, earlier))
            self._notes["threads"] = self._log.environment.threads

    def _require_counted(self, earlier: Proof, end: d.Checkpoint, step: int) -> None:
        """Raise UsageError if the optimizer's own count of steps contradicts `step`. Most
        optimizers keep one, which shows a wrong --step without any replay."""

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
        """Return a replay of the new interval for each of `logs`. They share one trainer."""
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
        """Store and return the waypoints that the new interval needs, if it is one that is probed.
        Its last checkpoint, `end`, must be stored already."""
        earlier = self._earlier
        if not (self._seeks_waypoints and earlier and self._log):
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
                    say(
                        "this interval does not replay exactly here, so it gets no waypoints, and "
                        "an audit may be inconclusive. Commit on the machine that trained, or save "
                        "checkpoints more often."
                    )
        goes_on = found or pacing.is_early_and_sensitive(earlier.intervals, error)
        later = pacing.next_probe(earlier.intervals, repeats=True)
        self._notes["probe"] = earlier.intervals + 1 if goes_on else later
        return found

    @property
    def brings_new_data(self) -> bool:
        """Whether --data is a dataset that the run does not have yet."""
        return self._dataset == len(self._earlier.tip.datasets if self._earlier else ())

    def write(self, store: Store) -> tuple[str | None, dict[str, Any]]:
        """Store the dataset, the recipe, the notes and the log. Return the log's digest, if there
        is a log, and the tip's fields."""
        datasets = list(self._earlier.tip.datasets if self._earlier else ())
        given = self._given_rows
        if given and self.brings_new_data:
            dataset = data.make_dataset(given.columns, given.table, store, store)
            datasets.append(store.put_document(dataset))
        for _, constants in self._new_graphs:
            put_constants(constants, store)
        recipe = replace(self._recipe, graphs=tuple(map(store.put_document, self._graphs)))
        fields = {"recipe": store.put_document(recipe), "datasets": tuple(datasets)}
        fields["resume"] = store.put_document(d.Resume(self._notes, {}))
        return store.put_document(self._log) if self._log else None, fields
