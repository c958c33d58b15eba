"""A stranger's documents can say anything. FUZZ_EXAMPLES in the environment makes a longer run."""

import json
import os
import random
import shutil
from pathlib import Path

from polstore.ledger import keys, statements, writer
from polstore.store.objects import Ref, Store
from tests.fixtures.test_fixtures import unpack

ODD = [
    *(
        None,
        True,
        0,
        -1,
        1,
        2**31,
        2**63,
        2**200,
        0.5,
        1e308,
        "",
        "..",
        "\x1b[2J",
        "0" * 64,
        "AA==",
    ),
    *([], [[]], [0], [2**40, 0], ["x"], {}, {"ref": 10**6}, {"dtype": "\x1b"}, {"type": "sealed"}),
]


def places(value):
    """Each (container, key) in a JSON value."""
    members = value.items() if isinstance(value, dict) else enumerate(value)
    for key, member in members:
        yield value, key
        if isinstance(member, dict | list):
            yield from places(member)


def mangle(store, digest, rng):
    """Changes one value in a document or in one below it, and returns the new digest."""
    document = json.loads(store.read(Ref(digest)))
    everywhere = list(places(document))
    below = [
        (c, k) for c, k in everywhere if Path(f".polstore/docs/{c[k]!s:.2}/{c[k]!s:.64}").is_file()
    ]
    if below and rng.random() < 0.8:
        container, key = rng.choice(below)
        container[key] = mangle(store, container[key], rng)
    else:
        container, key = rng.choice(everywhere)
        other, other_key = rng.choice(everywhere)
        container[key] = rng.choice([rng.choice(ODD), json.loads(json.dumps(other[other_key]))])
        if rng.random() < 0.2:
            del container[key]
    return store.put_document(document)


def test_no_document_crashes_a_command_or_reaches_the_terminal(cli):
    honest = unpack("v1-plain")["root"]
    rng = random.Random(0)
    codes = set()
    store = Store.open(".polstore")
    for _ in range(int(os.environ.get("FUZZ_EXAMPLES", 12))):
        for folder in (".polstore/ledger", "copy", "out.zarr"):
            shutil.rmtree(folder, ignore_errors=True)
        root = mangle(store, honest, rng)
        entry = statements.make_entry(
            keys.signing_key(), statements.Statement(root, keys.signer(), 0)
        )
        writer.append(store.backend, writer.open_for_writing(store.backend), [entry])
        exports = (["export", root, name] for name in ("out.zarr", "out.safetensors"))
        others = ["check", "--read-data"], ["gc", "--dry-run"], ["push", "copy", root]
        for command in (["show", root, "--graph"], *exports, *others):
            # `cli` itself fails on an error that polstore did not raise on purpose.
            code, out, err = cli(*command)
            assert code != 4 and (out + err).replace("\n", "").isprintable(), (command, out, err)
            codes.add(code)
    assert {0, 1} <= codes
