"""What a proof says of itself, for a person to read. None of it has been verified."""

from collections import Counter
from functools import partial
from math import prod
from typing import Any

import msgspec

from polstore.access import models
from polstore.access.listings import constructor_lines, graph_lines, tensor_type
from polstore.ledger.reader import Ledger
from polstore.ledger.statements import format_time
from polstore.overview import modules, sections, work
from polstore.overview.sections import Overview
from polstore.proof import documents as d
from polstore.proof import trainers as t
from polstore.proof.reader import Proof
from polstore.store.arrays import lazy
from polstore.store.objects import Store


def _operators(nodes: tuple[d.Node, ...]) -> dict[str, int]:
    """Return how often each ATen operator is called, the most frequent first."""
    calls = (node.op for node in nodes if node.op.startswith("aten."))
    return dict(Counter(op.split(".")[1] for op in calls).most_common())


def _constructor(start: d.Start, listing: bool) -> dict[str, Any]:
    return {
        "nodes": len(start.nodes),
        "operators": _operators(start.nodes),
        "constant_values": sum(prod(array.shape) for array in start.constants),
        **({"listing": constructor_lines(start)} if listing else {}),
    }


def _graph(graph: d.Graph, recipe: d.Recipe, listing: bool) -> dict[str, Any]:
    return {
        "captured": graph.code is None,
        "traced": graph.traced,
        "nodes": len(graph.nodes),
        "operators": _operators(graph.nodes),
        "constant_values": sum(prod(array.shape) for array in graph.constants),
        "frozen": graph.frozen,
        **({"listing": graph_lines(graph, recipe)} if listing else {}),
    }


def _recipe(proof: Proof, recipe: d.Recipe, listing: bool) -> dict[str, Any]:
    return {
        "digest": proof.recipe_digest,
        "trained_weights": recipe.weights,
        "default_dtype": recipe.default_dtype or "float32",
        "tensors": [
            {
                "name": slot.name,
                "role": slot.role,
                "type": tensor_type(slot.layout.dtype, slot.layout.shape),
                "same_as": slot.same_as,
            }
            for slot in recipe.tensors
        ],
        "optimizers": msgspec.to_builtins(recipe.optimizers),
        "graphs": [_graph(graph, recipe, listing) for graph in proof.graphs],
        "constructors": [_constructor(start, listing) for start in proof.starts],
    }


def _input(proof: Proof, each: t.Input) -> dict[str, Any]:
    files = proof.store.document(each.listing, t.Listing).files
    return {
        "path": each.path,
        "revision": each.revision,
        "digest": each.listing,
        "files": len(files),
        "bytes": sum(size for size, _ in files.values()),
    }


def _trainer(proof: Proof, trainer: t.Trainer, *, with_source: bool) -> dict[str, Any]:
    """Describe what `polstore run` started: its command, inputs, source and machine."""
    fields = "folder", "command", "environment", "checkpoints", "outputs", "resume", "deterministic"
    source = proof.source.files
    last = proof.links[-1]
    saved = proof.saved(last).files.values() if proof.trainer else ()
    texts = {name: file.content.decode(errors="replace") for name, file in source.items()}
    return {name: getattr(trainer, name) for name in fields} | {
        "digest": proof.recipe_digest,
        "inputs": [_input(proof, each) for each in trainer.inputs],
        "source_bytes": {name: len(file.content) for name, file in source.items()},
        "machine": msgspec.structs.asdict(proof.machine(last)),
        "last_files": [file.path for file in saved],
        **({"source": texts} if with_source else {}),
    }


def summary(
    store: Store, root: str, *, listing: bool = False, with_source: bool = False
) -> dict[str, Any]:
    """Return the description of a proof that `polstore show --json` prints.

    `listing` adds every operation of its graphs, and `with_source` the text of its trainer's
    source.
    """
    ledger = Ledger.open(store.backend)
    proof = Proof(store, ledger.find(root).statement.root)
    header = proof.header
    said = proof.entry(ledger).statement
    step = None if proof.trainer else proof.links[0].step
    first = models.tensors(proof, step, partial(lazy, proof.store)).values()
    started = _trainer(proof, proof.started, with_source=with_source) if proof.started else None
    hint = proof.hint
    done = sections.unless_malformed(lambda: work.of(proof), None)
    return {
        "root": proof.root,
        "run": header.name,
        "step": proof.step,
        "final": proof.tip.final,
        "signer": header.signer,
        "entry_signer": said.signer,
        "time": format_time(said.time),
        "encrypted": proof.store.run_key is not None,
        "parent": header.parent,
        "seeded": header.nonce is not None,
        "built_from_seed": bool(header.starts),
        "ranks": header.ranks,
        "keep_data": header.keep_data,
        "arithmetic": header.arithmetic,
        "intervals": proof.intervals,
        "steps": [*dict.fromkeys(link.step for link in models.kept(proof))],
        "withheld_steps": [link.step for link in proof.links if not link.kept],
        "model": {"tensors": len(first), "bytes": sum(array.nbytes for array in first)},
        "datasets": [
            {
                "digest": dataset.digest,
                "rows": dataset.rows,
                "columns": [
                    tensor_type(column.dtype, column.shape[1:]) for column in dataset.columns
                ],
            }
            for dataset in proof.datasets
        ],
        "recipe": _recipe(proof, proof.recipe, listing) if proof.recipe else None,
        "library": modules.model_name(hint) if hint and hint.library else None,
        "overview": sections.unless_malformed(lambda: sections.of(proof), Overview()).to_dict(),
        "work": (done.to_dict() | {"words": done.in_sentences()}) if done else None,
        "trainer": started if proof.trainer else None,
        "script": started if proof.script else None,
    }
