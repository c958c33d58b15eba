"""Turns the keywords of `verify` into options, and refuses those that make no sense."""

import os
import shutil
from collections.abc import Mapping
from typing import Any

import msgspec

from polstore.errors import UsageError
from polstore.files import reading
from polstore.ledger import keys
from polstore.options import Options

_PATHS = {
    "model",
    "base",
    "data",
    "recipe",
    "tsa_cert",
    "challenge",
    "html",
    "attest",
    "input",
    "source",
}


def _plain(value: Any) -> Any:
    """Return the value with tuples as lists, and with paths and torch devices as strings."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return str(value) if type(value).__name__ == "device" else value


def _expanded(path: Any) -> Any:
    """Return a path, or a list of paths, with `~` expanded."""
    if isinstance(path, list):
        return [_expanded(each) for each in path]
    return os.path.expanduser(path) if isinstance(path, str) else path


def _check_rerun(options: Options) -> None:
    """Raise `UsageError` unless the options for running a trainer again fit together."""
    if bool(options.source) != bool(options.command):
        raise UsageError("your own trainer takes both: --source DIR, and -- COMMAND at the end.")
    if options.source and not os.path.isdir(options.source):
        raise UsageError(f"--source {options.source} is not a folder.")
    if options.resume and not options.source:
        raise UsageError("--resume belongs to your own command, so it needs --source.")
    if options.launcher and not shutil.which((options.launcher.split() or [""])[0]):
        raise UsageError(f"--launcher {options.launcher} does not begin with a program here.")
    if options.rerun and (options.ray or options.by_the_paper):
        raise UsageError("--rerun takes neither --ray nor --policy. For a cluster, use --launcher.")


def parse(keywords: Mapping[str, Any]) -> Options:
    """Return the `Options` for those keywords, or raise `UsageError`. None means unset."""
    given = {name: _plain(value) for name, value in keywords.items() if value is not None}
    if given.get("base") == "":
        del given["base"]
    for name in ("base", "cosigner", "tsa_cert", "parent_signer", "input"):
        if isinstance(given.get(name), str):
            given[name] = [given[name]]
    for name in _PATHS & given.keys():
        given[name] = _expanded(given[name])
    for name in ("signer", "data_signer"):
        if isinstance(given.get(name), str):
            given[name] = keys.parse_signer(given[name])
    if isinstance(given.get("parent_signer"), list):
        given["parent_signer"] = [keys.parse_signer(str(key)) for key in given["parent_signer"]]
    try:
        options = msgspec.convert(given, Options)
    except msgspec.ValidationError as error:
        problem, _, name = str(error).partition(" - at `$.")
        problem = problem.replace("Object contains unknown field", "no option")
        problem = f"`{name} is wrong. {problem}" if name else problem
        raise UsageError(f"bad option: {problem}. See `polstore verify --help`.") from None
    for_paper = [n for n in ("q", "distance", "delta", "steps_per_epoch") if n in given]
    if options.all and options.intervals:
        raise UsageError("give either --all or --intervals, not both.")
    if for_paper and options.policy != "paper":
        raise UsageError(f"--{for_paper[0].replace('_', '-')} needs --policy paper.")
    if options.policy == "paper" and options.intervals:
        raise UsageError(
            "--policy paper replays --q intervals in each epoch. Leave out --intervals."
        )
    _check_rerun(options)
    if options.attest and not options.model:
        raise UsageError("--attest needs --model, since a statement is about the model's files.")
    for file in (options.html, options.challenge, options.attest):
        reading.require_apart(file, [options.model, options.data, options.recipe, *options.base])
        if file and (os.path.isdir(file) or not os.path.isdir(os.path.dirname(file) or ".")):
            raise UsageError(f"cannot write {file}. Name a file in a folder that exists.")
    return options
