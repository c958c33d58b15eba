"""What an auditor can ask for: the options of `polstore verify`, and the keywords of `verify`."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from polstore import limits
from polstore.auditor.report.fields import Grade
from polstore.errors import UsageError
from polstore.files import reading
from polstore.ledger import keys
from polstore.store.canonical import Count, Digest

Positive = Annotated[int, Meta(ge=1)]
Distance = Literal["l1", "l2", "linf", "cosine"]
_PATHS = {"model", "base", "data", "recipe", "tsa_cert", "challenge", "html", "attest"}


class Options(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    intervals: Positive | None = None
    all: bool = False
    exact: bool = False
    strict: bool = False
    require: Grade | None = None
    seed: Count | None = None
    policy: Literal["default", "paper"] = "default"
    # What the auditor brings.
    model: str | None = None
    base: tuple[str, ...] = ()
    data: str | None = None
    recipe: str | None = None
    # What the auditor requires or trusts.
    signer: str | None = None
    log_key: str | None = None
    data_signer: str | None = None
    recipe_digest: Digest | None = None
    cosigner: tuple[str, ...] = ()
    tsa_cert: tuple[str, ...] = ()
    # Where and how the replay runs.
    device: str = "auto"
    threads: Annotated[int, Meta(ge=1, le=limits.THREADS)] | None = None
    ray: str | None = None
    isolate: bool = False
    max_seconds: Annotated[float, Meta(gt=0)] = limits.INTERVAL_SECONDS
    max_memory_gb: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    # Files to write.
    challenge: str | None = None
    html: str | None = None
    attest: str | None = None
    # The paper's policy.
    q: Positive | None = None
    distance: Distance | None = None
    delta: Annotated[float, Meta(ge=0)] | None = None
    steps_per_epoch: Positive | None = None

    @property
    def memory(self) -> int:
        """In bytes. By default the machine's, so that an allocation fails before the machine."""
        machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        return int(self.max_memory_gb * 2**30) if self.max_memory_gb else machine


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return str(value) if type(value).__name__ == "device" else value


def _expanded(path: Any) -> Any:
    if isinstance(path, list):
        return [*map(_expanded, path)]
    return os.path.expanduser(path) if isinstance(path, str) else path


def parse(keywords: Mapping[str, Any]) -> Options:
    given = {name: _plain(value) for name, value in keywords.items() if value is not None}
    if given.get("base") == "":
        del given["base"]
    for name in ("base", "cosigner", "tsa_cert"):
        if isinstance(given.get(name), str):
            given[name] = [given[name]]
    for name in _PATHS & given.keys():
        given[name] = _expanded(given[name])
    for name in ("signer", "data_signer"):
        if isinstance(given.get(name), str):
            given[name] = keys.parse_signer(given[name])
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
    if options.attest and not options.model:
        raise UsageError("--attest needs --model, since a statement is about the model's files.")
    for file in (options.html, options.challenge, options.attest):
        reading.require_apart(file, [options.model, options.data, options.recipe, *options.base])
        if file and (os.path.isdir(file) or not os.path.isdir(os.path.dirname(file) or ".")):
            raise UsageError(f"cannot write {file}. Name a file in a folder that exists.")
    return options
