"""Lists what programs can rely on: names and signatures, commands and flags, codes and fields."""

import importlib
import inspect
import re
from pathlib import Path

import msgspec
import typer

import polstore
from polstore.cli.main import app
from tests import objects
from tests.release import runs

# Beside `polstore.__all__`: the adapters, what public functions return, and what examples import.
OTHER_NAMES = (
    "polstore:LightningRecorder",
    "polstore:record_trainer",
    "polstore.access.mount:Mount",
    "polstore.ledger.keys:signer",
    "polstore.proof.reader:Proof",
    "polstore.proof.writer:Writer",
    "polstore.proof.writer:open_destination",
    "polstore.store.objects:Store",
)


def resolve(name):
    module, _, attribute = name.partition(":")
    return getattr(importlib.import_module(module), attribute)


def parameters(function):
    """Each as its name, its kind, and its default if it has one."""
    return [
        [p.name, p.kind.name] + ([] if p.default is p.empty else [repr(p.default)])
        for p in inspect.signature(function).parameters.values()
    ]


def _describe(thing):
    if not inspect.isclass(thing):
        return {"call": parameters(thing)}
    found = {"bases": [base.__name__ for base in thing.__mro__[1:]]}
    if issubclass(thing, BaseException):
        return found | {"exit_code": getattr(thing, "exit_code", None)}
    if issubclass(thing, msgspec.Struct):
        found["fields"] = list(thing.__struct_fields__)
    else:
        found["call"] = parameters(thing)
    ours = [base for base in thing.__mro__ if base.__module__.startswith("polstore")]
    members = {name for base in ours for name in vars(base) if not name.startswith("_")}
    methods = {name for name in members if callable(getattr(thing, name))}
    found["attributes"] = sorted(members - methods)
    return found | {"methods": {name: parameters(getattr(thing, name)) for name in sorted(methods)}}


def names():
    listed = [*(f"polstore:{name}" for name in polstore.__all__), *OTHER_NAMES]
    return {name: _describe(resolve(name)) for name in listed}


def commands(command=None, path="polstore"):
    """For each command: its arguments in order, and each spelling of its flags."""
    command = command or typer.main.get_command(app)
    arguments = []
    flags = {}
    for each in command.params:
        about = {"required": each.required, "default": repr(each.default)}
        if each.param_type_name == "argument":
            arguments.append(about)
        else:
            about |= {"takes_a_value": not each.is_flag, "variable": each.envvar}
            flags |= dict.fromkeys(each.opts, about)
    found = {path: {"arguments": arguments, "flags": flags}}
    for name, below in getattr(command, "commands", {}).items():
        found |= commands(below, f"{path} {name}")
    return found


def _fields(value, path=""):
    """The path of every value in some JSON, with its type. An empty one has no type."""
    if isinstance(value, dict):
        return {f for key, item in value.items() for f in _fields(item, f"{path}.{key}")}
    if isinstance(value, list):
        return {path} | {f for item in value for f in _fields(item, f"{path}[]")}
    if value is None:
        return {path}
    kind = "number" if type(value) in (int, float) else type(value).__name__
    return {path, f"{path}: {kind}"}


def outcomes(cli):
    """Runs each command in the current folder. Returns its exit code and its JSON fields."""
    root = runs.train(runs.STORE, 2, keep_data=False)[0].root
    runs.save_files(0)
    found = {}

    def note(label, *arguments):
        result = cli(*arguments)
        fields = _fields(result.json) if "--json" in arguments and result.out else ()
        found[label] = {"exit_code": result.code, "fields": sorted(fields)}
        return result

    audit = ("verify", root, "--json")
    note("verify, withheld", *audit, "--challenge", "ask.json")
    note("reveal", "reveal", "ask.json", "--json")
    note("export", "export", root, "model.pt")
    note("verify, honest", *audit, "--model", "model.pt", "--data", "data.npz", "--strict")
    note("verify, by the paper", *audit, "--policy", "paper", "--delta", 1)
    note("verify, another model", *audit, "--model", "0.pt")
    note("verify, no such root", "verify", "0" * 64)
    note("verify, no such flag", *audit, "--no-such-flag")
    other = note("commit", "commit", "0.pt", "--json").json["root"]
    note("dispute", "dispute", root, other, "--model", "model.pt", "--json")
    note("dispute, undecided", "dispute", root, root, "--model", "model.pt")
    note("log", "log", "--json")
    note("show", "show", root, "--graph", "--json")
    note("gc", "gc", "--json")
    note("push", "push", "copy", "--json")
    key = note("key show", "key", "show", "--json").json["log"]
    note("grant, not encrypted", "grant", root, "--to", "x25519:" + "ab" * 32)
    note("data digest", "data", "digest", "data.npz")
    note("data sign", "data", "sign", "data.npz", "-o", "signature")
    note("data attach", "data", "attach", root, "signature")
    note("ledger verify", "ledger", "verify", "--json")
    note("ledger cosign", "ledger", "cosign", "-o", "head")
    note("ledger attach", "ledger", "attach", "head")
    note("ledger receipt", "ledger", "receipt", root, "-o", "receipt")
    note("ledger check-receipt", "ledger", "check-receipt", "receipt", "--log-key", key, "--json")
    note("check", "check", "--read-data", "--json")
    objects.replace(runs.STORE, f"docs/{root[:2]}/{root}", b"{}")
    note("check, damaged", "check", "--read-data", "--json")
    Path("file").touch()
    note("commit, unwritable", "commit", "0.pt", "--store", "file/store")
    found["log, piped"] = re.sub(r"\s+", " ", cli("log").out.splitlines()[0])
    return found
