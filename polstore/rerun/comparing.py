"""Compares the files that a rerun saved with the prover's. Tensors must be equal in every bit.

Beside its tensors, a checkpoint must have the same files, the same classes in its pickles, and the
same configuration for a loader, such as `config.json` or a tokenizer. Times and paths may differ.
An output must be equal but for logs: text that no loader reads, TensorBoard's events, plots, and
`training_args.bin`.
"""

import json
import posixpath
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from polstore.files.checkpoints import saved
from polstore.files.checkpoints.anatomy import Anatomy
from polstore.files.checkpoints.saved import Files
from polstore.store import canonical
from polstore.store.arrays import Array, Raw, make_arrays

# The text files that say how to load a model.
_FOR_LOADERS = re.compile(
    r"((adapter|generation|preprocessor|processor|tokenizer|quantization)_)?config\.json"
    r"|.*\.index\.json|(tokenizer|vocab|special_tokens_map|added_tokens|modules|model_index)\.json"
    r"|(vocab|merges)\.txt|.*\.(py|jinja|tiktoken)"
)
# transformers notes these in a configuration, and overrides them when it loads that.
_WHERE_FROM = {"local_files_only", "is_local", "name_or_path", "_name_or_path", "_commit_hash"}
_SETTINGS_BYTES = 4 << 20
# The only outputs that are not text, and that no loader reads. They hold times and paths.
_LOGS = re.compile(r"training_args\.bin|.*\.tfevents\..*|.*\.(wandb|png)")


class Comparison(NamedTuple):
    """How a rerun's files compare with the prover's.

    `difference` describes the first difference that counts, if any, and `loose` lists the files
    that differ only in ways that do not. `digest` is equal for two reruns that saved the same.
    """

    difference: str | None
    loose: tuple[str, ...] = ()
    digest: str = ""


def _is_for_loaders(path: str) -> bool:
    return bool(_FOR_LOADERS.fullmatch(posixpath.basename(path)))


def _is_only_a_log(path: str, found: Anatomy) -> bool:
    """Whether a file is text or a known kind of log, which has no tensors and no loader reads."""
    if found.tensors or _is_for_loaders(path):
        return False
    return found.kind == "text" or bool(_LOGS.fullmatch(posixpath.basename(path)))


def _are_equal(one: Raw, other: Raw) -> bool:
    pairs = zip(saved.in_strides(one), saved.in_strides(other), strict=True)
    return one.nbytes == other.nbytes and all(a == b for a, b in pairs)


def _form_difference(path: str, own: Anatomy, theirs: Anatomy) -> str | None:
    """Describe how two files differ in their kind, pickled classes or tensors' names, if at all."""
    if theirs.kind == "code" and own.kind != "code":
        return f"the prover's {path} is a pickle that would run code"
    if own.kind != theirs.kind:
        return f"{path} is another kind of file than the prover's"
    if foreign := sorted(theirs.classes - own.classes):
        return f"the prover's {path} pickles {foreign[0][:80]}, and the rerun's does not"
    if odd := sorted(own.tensors.keys() ^ theirs.tensors.keys()):
        whose = "rerun's" if odd[0] in own.tensors else "prover's"
        return f"only the {whose} {path} has the tensor {odd[0]}"
    return None


def _layout_difference(path: str, own: Anatomy, theirs: Anatomy) -> str | None:
    """Describe how two files differ in their tensors' types, shapes or arrangement, if at all."""
    for name, raw in own.tensors.items():
        if raw[:2] != theirs.tensors[name][:2]:
            return f"{name} in {path} has another type or shape than the prover's"
    if dict(own.views) != dict(theirs.views) or len(own.views) != len(theirs.views):
        return f"{path} arranges its tensors otherwise than the prover's"
    return None


def _structure_difference(own: Files, theirs: Files, *, is_outputs: bool) -> str | None:
    """Describe the first difference between two sets of files that is not in their values, if any.
    Among a trainer's outputs, a log may be on one side only."""
    for name in sorted(own.paths.keys() ^ theirs.paths.keys()):
        whose, files = ("rerun", own) if name in own.paths else ("prover", theirs)
        if not (is_outputs and _is_only_a_log(files.paths[name], files.anatomies[name])):
            return f"only the {whose} saved {files.paths[name]}"
    for name in sorted(own.paths.keys() & theirs.paths.keys()):
        sides = own.paths[name], own.anatomies[name], theirs.anatomies[name]
        if found := _form_difference(*sides) or _layout_difference(*sides):
            return found
    return None


def _settings(content: Raw) -> object:
    """Return a JSON object's entries, apart from where its model was loaded from. None for any
    other file."""
    with suppress(ValueError, RecursionError, AttributeError):
        found = json.loads(bytes(content.whole()))
        return [(key, repr(value)) for key, value in found.items() if key not in _WHERE_FROM]
    return None


def _have_same_settings(own: Raw, theirs: Raw) -> bool:
    if max(own.nbytes, theirs.nbytes) > _SETTINGS_BYTES:
        return False
    settings = _settings(own)
    return settings is not None and settings == _settings(theirs)


def _must_be_equal(path: str, own: Anatomy, theirs: Anatomy, *, is_outputs: bool) -> bool:
    """Whether it counts that a file's bytes differ outside its tensors."""
    if not is_outputs:
        return _is_for_loaders(path)
    return own.plain != theirs.plain if own.tensors else not _is_only_a_log(path, own)


def compare(
    own: Files, theirs: Files, arrays: Mapping[str, Array], chunk_bytes: int, *, is_outputs: bool
) -> Comparison:
    """Compare a rerun's `own` files with the prover's. `arrays` has the digests of the tensors in
    `theirs`, so those tensors are not read."""
    if difference := _structure_difference(own, theirs, is_outputs=is_outputs):
        return Comparison(difference, digest=difference)
    made = make_arrays(own.tensors, chunk_bytes)
    digest = canonical.digest_of(made)
    if differing := [key for key, array in made.items() if array != arrays[key]]:
        key = max(differing, key=lambda key: made[key].nbytes)
        name = next(name for name in own.paths if key.startswith(f"file/{name}/"))
        example = f"{key.removeprefix(f'file/{name}/')} in {own.paths[name]}"
        count = f"{len(differing)} of {len(made)} tensors differ from the prover's"
        return Comparison(f"{count}, such as {example}", digest=digest)
    loose = [theirs.paths[name] for name in theirs.paths.keys() - own.paths.keys()]
    for name in sorted(own.paths.keys() & theirs.paths.keys()):
        path = own.paths[name]
        sides = (own.anatomies[name], theirs.anatomies[name])
        rests = [
            saved.rest_of(files.contents[name], files.anatomies[name]) for files in (own, theirs)
        ]
        if _are_equal(*rests) or (_is_for_loaders(path) and _have_same_settings(*rests)):
            continue
        if _must_be_equal(path, *sides, is_outputs=is_outputs):
            digest = canonical.digest_of([digest, make_arrays({"": rests[0]}, chunk_bytes)])
            what = "differs from the prover's outside any tensor, and a loader may read that"
            return Comparison(f"{path} {what}", digest=digest)
        loose.append(theirs.paths[name])
    return Comparison(None, tuple(sorted(loose)), digest)


class Form(NamedTuple):
    """What a trainer's checkpoints have in common: their paths without numbers, and each file's
    kind, pickled classes and tensors' names."""

    path: str
    paths: dict[str, str]
    anatomies: Mapping[str, Anatomy]

    @classmethod
    def of(cls, path: str | None, files: Files) -> "Form":
        def without_digits(text: str) -> str:
            return re.sub(r"\d{1,20}", "0", text)

        # Only the tensors' names are kept, so that the files can be closed.
        empty = Raw.of("uint8", (0,), b"")
        bare = {
            name: Anatomy(found.kind, dict.fromkeys(found.tensors, empty), classes=found.classes)
            for name, found in files.anatomies.items()
        }
        paths = {name: without_digits(path) for name, path in files.paths.items()}
        return cls(without_digits(path or ""), paths, bare)

    def unlike(self, theirs: "Form") -> str | None:
        """Describe how a prover's checkpoint differs in form from this one of the auditor's own, or
        return None if it does not."""
        if (self.path, self.paths) != (theirs.path, theirs.paths):
            odd = {*theirs.paths.values(), theirs.path} ^ {*self.paths.values(), self.path}
            return f"it has other files, such as {min(odd, default=theirs.path)}"
        for name, found in self.anatomies.items():
            if difference := _form_difference(name, found, theirs.anatomies[name]):
                return difference
        return None
