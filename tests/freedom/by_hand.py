"""Proofs that no recorder would write: any traces, from any first state, on a real dataset."""

from pathlib import Path

import torch
from msgspec.structs import replace

import polstore
from evaluation import tasks
from evaluation.forger import Forger
from evaluation.reweighting import classifier
from polstore.proof import documents as d
from polstore.recipe.state.tensors import CPU, layout_of, to_raws
from polstore.replay.trainer import Trainer
from polstore.store.arrays import make_arrays

WEIGHT = "model/1.weight"


class Nodes(list):
    """Each call adds a node, and returns the reference to it."""

    def __call__(self, op, *args, **kwargs):
        self.append(d.Node(op, args, kwargs))
        return {"ref": len(self) - 1}

    def full(self, value, dtype="float32"):
        return self("aten.full.default", [1], value, dtype={"dtype": dtype})

    def state(self, key):
        return self("state", key, [])

    def shift_in(self, piece, count=1):
        """The weights move up, and the piece's values become the last."""
        line = self("aten.view.default", self.state(WEIGHT), [-1])
        kept = self("aten.slice.Tensor", line, 0, count, 640)
        # A sum, so that nothing reaches the weights by elementwise operators alone.
        summed = self("aten.sum.dim_IntList", self("aten.view.default", piece, [-1, 1]), [1])
        self("aten.copy_.default", line, self("aten.cat.default", [kept, summed]))
        return self

    def graph(self, constants=()):
        return d.Graph(tuple(self), tuple(constants), traced=True)


class Author(Forger):
    """Its classifier starts from a seed. `buffers` join the model, and `state` the checkpoint."""

    def __init__(self, *, buffers=None, state=None, parent=None):
        super().__init__(Path("proofs"), polstore.build(classifier), parent=parent)
        self.parameters = self.parameters[:1]
        buffers = buffers or {}
        slots = (d.Slot(name, "buffer", layout_of(tensor)) for name, tensor in buffers.items())
        groups = (d.Group(self.recipe.optimizers[0].groups[0].parameters, {}),)
        self.recipe = d.Recipe(
            (*self.recipe.tensors, *slots), (d.Optimizer("Own", groups, traced=True),)
        )
        more = {f"model/{name}": tensor for name, tensor in buffers.items()} | (state or {})
        self.first = d.Checkpoint(self.arrays(self.trainer.state().tensors | more))
        self.links = [d.Link(0, self.store.put_document(self.first))]

    def arrays(self, tensors):
        return make_arrays(to_raws(tensors), self.header.chunk_bytes, self.store.put_chunks)

    def run(self, graphs, steps=None):
        """`steps` gives each one's graph and numbers. By default each graph runs once."""
        self.recipe = replace(self.recipe, graphs=tuple(map(self.store.put_document, graphs)))
        self.trainer = Trainer(self.store, self.header, self.recipe, graphs, CPU)
        self.trainer.load(self.first)
        self.parameters = [self.trainer.tensors["1.weight"]]
        for graph, numbers in steps or [(index, ()) for index in range(len(graphs))]:
            fed, raws = self._pass(0, 1.0, None)
            step = d.Step((d.Feed(fed.batch), d.Traced(graph, tuple(numbers))))
            self.trainer.step(self.number, step, lambda _, raws=raws: raws)
            self._steps.append(step)
            self.number += 1
        self.checkpoint()
        return self


def hardest_audit(root, **options):
    torch.save(tasks.digits().tensors, "digits.pt")
    return polstore.verify(root, "proofs", all=True, exact=True, data="digits.pt", **options)
