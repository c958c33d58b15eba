"""What a proof says of itself, for a person to read. None of it has been verified."""

import json
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from math import prod
from typing import Any

import msgspec

from polstore.access import models
from polstore.ledger.reader import Ledger
from polstore.ledger.statements import format_time
from polstore.overview import modules, sections, work
from polstore.overview.sections import Overview
from polstore.proof import documents as d
from polstore.proof import trainers as t
from polstore.proof.reader import Proof
from polstore.store.arrays import Array, lazy
from polstore.store.dtypes import DTYPES
from polstore.store.objects import Store


def _type(dtype: str, shape: tuple[int, ...]) -> str:
    return f"{dtype}{list(shape)}"


def _constant(array: Array) -> str:
    text = _type(array.dtype, array.shape)
    if array.inline is not None and DTYPES[array.dtype].in_zarr:
        import numpy as np

        text += f" {np.frombuffer(array.inline, array.dtype).tolist()}"
    return text


def _state(key: str) -> str:
    kind, _, name = key.partition("/")
    is_plain = kind in ("model", "transient", "optimizer", "carried")
    return f"{kind}[{json.dumps(name)}]" if is_plain else json.dumps(key)


def _plain(value: Any) -> str:
    match value:
        case (
            {"dtype": str(word)}
            | {"float": str(word)}
            | {"enum": str(word)}
            | {"device": str(word)}
        ) if len(value) == 1 and word.lstrip("-").isidentifier():
            return word
    return json.dumps(value)


def _call(node: d.Node, spell: Callable[[Any], str]) -> str:
    given = [
        *map(spell, node.args),
        *(f"{key}={spell(value)}" for key, value in node.kwargs.items()),
    ]
    return f"{node.op.removesuffix('.default')}({', '.join(given)})"


def graph_lines(graph: d.Graph, recipe: d.Recipe) -> list[str]:
    """One line for each operation. The model's tensors and the batch appear by name."""
    names: dict[int, str] = {}

    def spell(value: Any) -> str:
        match value:
            case {"ref": int(node)} if len(value) == 1:
                return names.get(node, f"%{node}")
            case {"slot": int(position)} if len(value) == 1:
                return f"number[{position}]"
            case list():
                return f"[{', '.join(map(spell, value))}]"
        return _plain(value)

    def updated(optimizer: d.Optimizer, gradients: list[Any]) -> Iterator[str]:
        trained = (name for group in optimizer.groups for name in group.parameters)
        for name, gradient in zip(trained, gradients, strict=False):
            if gradient is not None:
                yield f"{_state(f'model/{name}')}.grad = {spell(gradient)}"
        yield f"{json.dumps(optimizer.kind)}.step()"

    lines = [f"constant[{i}] = {_constant(array)}" for i, array in enumerate(graph.constants)]
    for index, node in enumerate(graph.nodes):
        match node.op, node.args:
            case "state", [str(name)]:
                names[index] = _state(f"model/{name}")
            case "state", [str(key), list()]:
                names[index] = _state(key)
            case "gradient", [str(name)]:
                names[index] = f"{_state(f'model/{name}')}.grad"
            case "input" | "constant", [int(position)]:
                names[index] = f"{'batch' if node.op == 'input' else node.op}[{position}]"
            case "input", [int(feed), int(position)]:
                names[index] = f"batch{feed or ''}[{position}]"
            case "getitem", [whole, int(position)] if graph.traced and len(spell(whole)) < 80:
                names[index] = f"{spell(whole)}[{position}]"
            case "assign", [str(key), value] if graph.traced:
                lines.append(
                    f"del {_state(key)}" if value is None else f"{_state(key)} = {spell(value)}"
                )
            case "update", [int(at), list(gradients), _] if 0 <= at < len(recipe.optimizers):
                lines += updated(recipe.optimizers[at], gradients)
            case _:
                call = _call(node, spell)
                lines.append(
                    call if node.op in ("return", "seed", "loss") else f"%{index} = {call}"
                )
    return lines


def constructor_lines(start: d.Start) -> list[str]:
    """One line for each operation. A tensor is a view of a storage, which has its name if the
    model ends up with it."""
    names: dict[int, str] = {}
    for key, output in start.outputs.items():
        match output:
            case {"view": [int(storage), *_]}:
                names.setdefault(storage, _state(key))

    def spell(value: Any) -> str:
        match value:
            case {"view": [int(storage), str(dtype), list(shape), list(strides), int(offset)]} if (
                dtype in DTYPES
            ):
                layout = f"{dtype}{spell(shape)} by {spell(strides)} from {offset}"
                return f"{names.get(storage, f'storage[{storage}]')}<{layout}>"
            case list():
                return f"[{', '.join(map(spell, value))}]"
        return _plain(value)

    lines = [f"constant[{i}] = {_constant(array)}" for i, array in enumerate(start.constants)]
    lines += [_call(node, spell) for node in start.nodes]
    return lines + [f"{_state(key)} = {spell(output)}" for key, output in start.outputs.items()]


def _operators(nodes: tuple[d.Node, ...]) -> dict[str, int]:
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
                "type": _type(slot.layout.dtype, slot.layout.shape),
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
    size = sum(size for size, _ in files.values())
    about = {"path": each.path, "revision": each.revision, "digest": each.listing}
    return about | {"files": len(files), "bytes": size}


def _trainer(proof: Proof, trainer: t.Trainer, *, with_source: bool) -> dict[str, Any]:
    fields = ("folder", "command", "environment", "checkpoints", "outputs", "resume")
    source = proof.source.files
    last = proof.links[-1]
    saved = proof.saved(last).files.values() if proof.trainer else ()
    texts = {name: file.content.decode(errors="replace") for name, file in source.items()}
    return {name: getattr(trainer, name) for name in (*fields, "deterministic")} | {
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
    ledger = Ledger.open(store.backend)
    proof = Proof(store, ledger.find(root).statement.root)
    header = proof.header
    said = proof.entry(ledger).statement
    step = None if proof.trainer else proof.links[0].step
    first = models.tensors(proof, step, partial(lazy, proof.store)).values()
    started = proof.started and _trainer(proof, proof.started, with_source=with_source)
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
                "columns": [_type(column.dtype, column.shape[1:]) for column in dataset.columns],
            }
            for dataset in proof.datasets
        ],
        "recipe": proof.recipe and _recipe(proof, proof.recipe, listing),
        "library": hint.library and modules.model_name(hint) if hint else None,
        "overview": sections.unless_malformed(lambda: sections.of(proof), Overview()).to_dict(),
        "work": done and done.to_dict() | {"words": done.in_sentences()},
        "trainer": started if proof.trainer else None,
        "script": started if proof.script else None,
    }
