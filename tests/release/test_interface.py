"""A program written against any release works with this one. Things may be added, and no more."""

import json
import shutil
from pathlib import Path

import pytest
from msgspec.structs import replace

import polstore
from tests.release import runs, surface

RELEASES = sorted(Path(__file__).parent.glob("*/interface.json"))
OPTIONAL_KINDS = ("VAR_POSITIONAL", "VAR_KEYWORD")


def broken_calls(released, now):
    """Why a call that fits the released parameters may not fit today's, or mean another thing."""
    ours = {name: (position, kind, default) for position, (name, kind, *default) in enumerate(now)}
    for position, (name, kind, *default) in enumerate(released):
        if name not in ours:
            yield f"lost {name}"
            continue
        new_position, new_kind, new_default = ours.pop(name)
        if new_kind != kind or ("POSITIONAL" in kind and new_position != position):
            yield f"moved {name}"
        if default and new_default != default:
            yield f"changed the default of {name}"
    for name, (_, kind, default) in ours.items():
        if not default and kind not in OPTIONAL_KINDS:
            yield f"now requires {name}"


def broken_names(released, now):
    for name, old in released.items():
        if (new := now.get(name)) is None:
            yield f"{name} is gone"
            continue
        for part in ("bases", "fields", "attributes", "methods"):
            yield from (f"{name} lost {x}" for x in old.get(part, ()) if x not in new[part])
        if old.get("exit_code") != new.get("exit_code"):
            yield f"{name} has another exit code"
        yield from (f"{name} {x}" for x in broken_calls(old.get("call", ()), new.get("call", ())))
        for method, given in old.get("methods", {}).items():
            problems = broken_calls(given, new["methods"].get(method, given))
            yield from (f"{name}.{method} {problem}" for problem in problems)


def broken_commands(released, now):
    for name, old in released.items():
        if (new := now.get(name)) is None:
            yield f"{name} is gone"
            continue
        count = len(old["arguments"])
        # An argument that had to be given may become optional.
        pairs = zip(old["arguments"], new["arguments"], strict=False)
        is_kept = all(was["required"] or was == now for was, now in pairs)
        if not is_kept or len(new["arguments"]) < count:
            yield f"{name} takes other arguments"
        for flag, about in old["flags"].items():
            if new["flags"].get(flag) != about:
                yield f"{name} {flag} is gone or changed"
        added = [about for flag, about in new["flags"].items() if flag not in old["flags"]]
        if any(about["required"] for about in added + new["arguments"][count:]):
            yield f"{name} requires more"


def broken_outcomes(released, now):
    for label, old in released.items():
        new = now[label]
        if isinstance(old, str) or old["exit_code"] != new["exit_code"]:
            if old != new:
                yield f"{label} ends otherwise"
        else:
            yield from (f"{label} lost {x}" for x in old["fields"] if x not in new["fields"])


def test_nothing_that_was_released_is_gone(cli):
    names = surface.names()
    commands = surface.commands()
    outcomes = surface.outcomes(cli)
    for file in RELEASES:
        released = json.loads(file.read_text())
        assert not [
            *broken_names(released["names"], names),
            *broken_commands(released["commands"], commands),
            *broken_outcomes(released["outcomes"], outcomes),
        ], file.parent.name


def test_the_comparison_notices_what_goes():
    released, now = (json.loads(RELEASES[0].read_text()) for _ in range(2))
    del now["names"]["polstore:mount"], now["names"]["polstore:Run"]["methods"]["loss"]
    del now["commands"]["polstore verify"]["flags"]["--strict"]
    now["names"]["polstore:verify"]["call"].reverse()
    now["outcomes"]["log"]["fields"].remove("[].signer")
    now["outcomes"]["verify, withheld"]["exit_code"] = 1
    assert list(broken_names(released["names"], now["names"])) == [
        "polstore:Run lost loss",
        "polstore:mount is gone",
        "polstore:verify moved root",
        "polstore:verify moved store",
    ]
    assert list(broken_commands(released["commands"], now["commands"])) == [
        "polstore verify --strict is gone or changed"
    ]
    assert list(broken_outcomes(released["outcomes"], now["outcomes"])) == [
        "verify, withheld ends otherwise",
        "log lost [].signer",
    ]


def test_every_flag_of_verify_is_still_a_keyword():
    root = runs.train(runs.STORE, 1)[0].root
    flags = json.loads(RELEASES[-1].read_text())["commands"]["polstore verify"]["flags"]
    keywords = {flag[2:].replace("-", "_") for flag in flags} - {"store", "json"}
    for keyword in (*keywords, "isolate"):
        # A value that nothing takes: the error tells a wrong value from an unknown keyword.
        with pytest.raises(polstore.UsageError, match=f"`{keyword}` is wrong"):
            polstore.verify(root, runs.STORE, **{keyword: object()})


def test_the_inner_paths_that_a_released_example_used_still_work(become):
    from polstore.ledger import keys
    from polstore.proof.reader import Proof
    from polstore.proof.writer import Writer, open_destination
    from polstore.store.objects import Store

    root = runs.train("own", 1)[0].root
    become("copier")
    for part in ("docs", "chunks"):
        shutil.copytree(Path("own", part), Path("copy", part))
    proof = Proof(Store.open("own"), root)
    header = replace(proof.header, signer=keys.signer())
    store = open_destination("copy")
    with Writer(store, header, proof.tip) as writer:
        copy = writer.commit(header=store.put_document(header))
    assert polstore.mount("copy").verify(copy).verdict == "rejected"
