"""A prover who writes a proof directly, so that no recorder watches what they put in it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor, nn

import polstore
from evaluation import tasks
from polstore.ledger import keys
from polstore.proof import data, routes, seeds
from polstore.proof import documents as d
from polstore.proof.writer import Writer, open_destination
from polstore.prover.build import draw_nonce, put_constants, put_starts
from polstore.prover.observe.export import capture
from polstore.recipe.kernels import switches
from polstore.recipe.state import optimizers
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.tensors import CPU, layout_of, to_raw, to_raws
from polstore.replay.trainer import Trainer
from polstore.store import canonical
from polstore.store.arrays import Raw, make_arrays
from polstore.store.objects import digest_pieces

# Rows in a batch.
BATCH = 32
# Steps in an interval.
STEPS = 5
# Intervals in a proof.
INTERVALS = 120
# Intervals in an epoch of the 1600 digits.
EPOCH = 10


def flat(tensors: Sequence[Tensor] | Iterator[Tensor]) -> Tensor:
    """Return a copy of the tensors' values as one vector."""
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def fill(tensors: Sequence[Tensor] | Iterator[Tensor], values: Tensor) -> None:
    """Copy a vector's values into the tensors, in order. This is the reverse of `flat`."""
    at = 0
    for tensor in tensors:
        tensor.detach().copy_(values[at : at + tensor.numel()].view_as(tensor))
        at += tensor.numel()


class Forger:
    """A prover who logs steps, takes them or not, and can change the state at any time.

    Left alone it is honest, with a seeded start and a seeded order. `cost` counts its forward and
    backward passes. `given` are the optimizers, by default one SGD, and `rows` is the batch size.
    """

    def __init__(
        self,
        store: Path,
        model: nn.Module | None = None,
        loss_fn: tasks.LossFunction = tasks.classify,
        *,
        given: Sequence[torch.optim.Optimizer] = (),
        keep_every: int = 1,
        rows: int = BATCH,
        parent: str | None = None,
        chunk_bytes: int = 8192,
    ) -> None:
        model = polstore.build(tasks.mlp) if model is None else model
        given = given or [torch.optim.SGD(model.parameters(), lr=0.05)]
        live = Model(model)
        self._data = tasks.digits()
        self.store = open_destination(store)
        self._keep_every = keep_every
        self.cost = 0
        self.store.create()
        example = list(self._data[:BATCH])
        nodes, constants = capture(live, loss_fn, example, example)
        graph = d.Graph(nodes, put_constants(constants, self.store))
        described = tuple(optimizers.describe(each, live.parameters) for each in given)
        self.recipe = d.Recipe(tuple(live.slots), described, (self.store.put_document(graph),))
        columns = [to_raw(column) for column in self._data.tensors]
        self._dataset = data.make_dataset(
            columns, data.row_digests(columns), self.store, self.store
        )
        first = make_arrays(to_raws(live.state([]).tensors), chunk_bytes, self.store.put_chunks)
        starts = put_starts(self.store, live, self.recipe, first)
        self._nonce = draw_nonce()
        self.header = d.Header("run", keys.signer(), chunk_bytes, self._nonce, parent, starts)
        self.trainer = Trainer(self.store, self.header, self.recipe, [graph], CPU)
        self.trainer.load(d.Checkpoint(first))
        self.parameters = [self.trainer.tensors[name] for name in live.parameters]
        self.links = [d.Link(0, self.store.put_document(d.Checkpoint(first)))]
        # How many steps have been logged.
        self.number = 0
        # How many passes have been logged.
        self.passes = 0
        self._rows = rows
        self._steps: list[d.Step] = []
        self._route: list[d.Waypoint] = []

    @property
    def weights(self) -> Tensor:
        """The values of `parameters` as one vector. Assigning to it changes the model."""
        return flat(self.parameters)

    @weights.setter
    def weights(self, values: Tensor) -> None:
        fill(self.parameters, values)

    def optimizer_state(self, field: str) -> list[Tensor]:
        """Return the live tensors of that field in the optimizers' state, such as "exp_avg"."""
        tensors = self.trainer.state().tensors
        return [tensor for key, tensor in tensors.items() if key.endswith(f"/{field}")]

    def _source(self, number: int) -> d.Ordered:
        return d.Ordered(0, *divmod(number * self._rows, len(self._data)))

    def batch(self, number: int) -> list[Tensor]:
        """Return the batch that the seeded order gives the pass with that number."""
        source = self._source(number)
        digest = self._dataset.digest
        named = (self.header.signer, self._nonce, digest, len(self._data))
        rows = seeds.order(*named, source.epoch, 0, 1)[source.offset : source.offset + self._rows]
        return list(self._data[torch.tensor(rows)])

    def _pass(
        self, turn: int, factor: float, inputs: Sequence[Tensor] | None
    ) -> tuple[d.Pass, list[Raw]]:
        """Return the next pass's log entry and its batch. `inputs` replace the seeded batch."""
        tensors = inputs or self.batch(self.passes)
        source = self._source(self.passes)
        raws = [to_raw(tensor) for tensor in tensors]
        put = self.store.put_chunks if inputs else digest_pieces
        digest = put([data.joined(raws)])[0]
        layouts = tuple(map(layout_of, tensors))
        self.passes += 1
        batch = d.Batch(digest, layouts, source=None if inputs else source)
        return d.Pass(0, batch, float(torch.tensor(factor)), turn=turn), raws

    def step(
        self,
        *,
        real: bool = True,
        inputs: Sequence[Tensor] | None = None,
        factor: float = 1.0,
        factors: Sequence[float] = (),
        using: Sequence[int] = (0,),
        **settings: Any,
    ) -> None:
        """Log a step, and take it if it is `real`. `inputs` replace the seeded batch, `factors`
        make it a step of several passes, and `using` are the optimizers that step."""
        epoch = self._source(self.passes).epoch
        made = [self._pass(turn, own, inputs) for turn, own in enumerate(factors or [factor])]
        passes = [each for each, _ in made]
        updates = [d.Update((settings,), optimizer) for optimizer in using]
        if real:
            step = d.Step((*passes, *updates))
            inputs_of = {id(each): raws for each, raws in made}
            losses = map(float, self.trainer.step(self.number, step, lambda p: inputs_of[id(p)]))
            passes = [
                replace(each, loss=loss if math.isfinite(loss) else None)
                for each, loss in zip(passes, losses, strict=True)
            ]
            self.cost += len(passes)
        self._steps.append(d.Step((*passes, *updates), epoch=epoch))
        self.number += 1

    def waypoint(self) -> None:
        """End a leg with whatever the state now is."""
        state = self.trainer.state()
        arrays = make_arrays(to_raws(state.tensors), self.header.chunk_bytes, self.store.put_chunks)
        digest = self.store.put_document(d.Checkpoint(arrays, state.values))
        self._route.append(d.Waypoint(self.number, digest))

    def checkpoint(self) -> None:
        """End an interval with whatever the state now is."""
        state = self.trainer.state()
        kept = len(self.links) % self._keep_every == 0
        sink = self.store.put_chunks if kept else digest_pieces
        found = d.Checkpoint(
            make_arrays(to_raws(state.tensors), self.header.chunk_bytes, sink), state.values
        )
        digest = self.store.put_document(found) if kept else canonical.digest_of(found)
        log = self.store.put_document(d.Log(tuple(self._steps), switches.environment(CPU)))
        self.links.append(d.Link(self.number, digest, log, kept))
        if self._route:
            routes.write(self.store, self.links[-1], self._route)
        self._steps = []
        self._route = []

    @contextmanager
    def interval(self, steps: int = STEPS, **settings: Any) -> Iterator[None]:
        """Log that many steps, let the block change the state, and then write a checkpoint."""
        for _ in range(steps):
            self.step(**settings)
        yield
        self.checkpoint()

    def train(self, intervals: int, steps: int = STEPS, **settings: Any) -> None:
        """Add intervals in which only the steps change the state. `settings` go to `step`."""
        for _ in range(intervals):
            with self.interval(steps, **settings):
                pass

    def sign(self) -> str:
        """Commit the proof as final under the current user's key, and return its root."""
        with Writer(self.store, self.header) as writer:
            for link in self.links:
                writer.add(link)
            recipe = self.store.put_document(self.recipe)
            dataset = self.store.put_document(self._dataset)
            return writer.commit(recipe=recipe, datasets=(dataset,), final=True)
