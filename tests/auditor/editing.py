"""A proof as one JSON tree, which a dishonest prover can change at will and sign again."""

import json
import re
from contextlib import suppress

from polstore.errors import Missing
from polstore.ledger import keys, statements, writer
from polstore.store import canonical
from polstore.store.objects import Ref, Store


class Document:
    """Stands where the proof has a document's digest."""

    def __init__(self, value):
        self.value = value

    def __getitem__(self, key):
        return self.value[key]

    def __setitem__(self, key, value):
        self.value[key] = value


def _unfold(store, value):
    if isinstance(value, dict):
        return {key: _unfold(store, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_unfold(store, item) for item in value]
    if isinstance(value, str) and re.fullmatch("[0-9a-f]{64}", value):
        with suppress(Missing):
            return Document(_unfold(store, json.loads(store.read(Ref(value), optional=True))))
    return value


def unfold(location, root):
    return _unfold(Store.open(location), root)


def _fold(store, value):
    if isinstance(value, dict):
        return {key: _fold(store, item) for key, item in value.items()}
    if isinstance(value, list):
        return [_fold(store, item) for item in value]
    if isinstance(value, Document):
        raw = canonical.encode(_fold(store, value.value))
        store.write(ref := Ref(canonical.digest(raw)), raw)
        return ref.digest
    return value


def sign(location, tip):
    """Stores the tree, and adds it to the ledger under the current user's key."""
    store = Store.open(location)
    root = _fold(store, tip)
    about = (tip["links"][-1]["step"], tip.value.get("final", False))
    store.sync()
    said = statements.Statement(root, keys.signer(), 0, tip["header"]["name"], *about)
    entry = statements.make_entry(keys.signing_key(), said)
    writer.append(store.backend, writer.open_for_writing(store.backend), [entry])
    return root


def edited(proof, change):
    root, store = proof
    change(tip := unfold(store, root))
    return sign(store, tip), store


def leaves(value, path=""):
    """Each plain value as (path, its container, its key there)."""
    value = value.value if isinstance(value, Document) else value
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, Document | dict | list):
            yield from leaves(item, f"{path}.{key}")
        else:
            yield f"{path}.{key}", value, key


def graph_nodes(tip):
    return tip["recipe"]["graphs"][0]["nodes"]


def before_return(tip, *nodes):
    """Adds nodes to the loss. `{"ref": -1}` in them names the node before."""
    graph = graph_nodes(tip)
    for op, *args in nodes:
        given = [{"ref": len(graph) - 2} if a == {"ref": -1} else a for a in args]
        graph.insert(-1, {"op": op, "args": given})


def passes(tip):
    logs = [link["log"] for link in tip["links"][1:]]
    return [step["operations"][0] for log in logs for step in log["steps"]]
