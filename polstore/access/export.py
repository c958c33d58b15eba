"""Writing a proof's tensors as files that need no polstore to read."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from polstore.access import models, tree
from polstore.access.mount import read_model
from polstore.errors import Damaged, Unavailable, UsageError
from polstore.files.checkpoints import saved
from polstore.files.checkpoints.safetensors_format import Virtual
from polstore.proof.reader import Proof
from polstore.store.arrays import Array, Raw, lazy


@contextmanager
def _staged(out: Path) -> Iterator[Path]:
    """Yield a temporary path beside `out`, and rename it to `out` if the block succeeds."""
    staged = out.with_name(f".polstore-export-{os.urandom(6).hex()}")
    try:
        yield staged
        os.replace(staged, out)
    except OSError as error:
        raise Unavailable(f"cannot write {out}: {error.strerror}. Mend that and retry.") from None
    finally:
        shutil.rmtree(staged, ignore_errors=True)
        staged.unlink(missing_ok=True)


def _write_safetensors(proof: Proof, step: int | None, path: Path) -> None:
    arrays: list[Array] = []

    def read(array: Array) -> Raw:
        arrays.append(array)
        return lazy(proof.store, array)

    content = Virtual(models.tensors(proof, step, read))
    proof.store.prefetch(ref for array in arrays for ref in array.refs())
    with path.open("xb") as file:
        file.writelines(content)


def _write_torch(proof: Proof, step: int | None, path: Path) -> None:
    model = read_model(proof, step)
    import torch

    with path.open("xb") as file:
        torch.save(model, file)


def _write_zarr(proof: Proof, step: int | None, path: Path) -> None:
    links = None if step is None else [proof.link_at(step)]
    for key, file in tree.files(tree.Tree(proof, compressed=True).zarr(links)):
        (path / key).parent.mkdir(parents=True, exist_ok=True)
        with (path / key).open("xb") as target:
            target.write(file.whole())


def _write_files(proof: Proof, step: int | None, path: Path) -> None:
    """Write the files that a trainer saved, byte for byte. With no `step`, write its last
    checkpoint and its outputs."""
    last = {proof.checkpoints().links[-1], proof.links[-1]}
    if step is None:
        links = [link for link in proof.links if link in last]
    else:
        links = [proof.link_at(step)]
    files: dict[str, Raw] = {}
    for link in links:
        contents = saved.contents(proof.store, proof.checkpoint(link))
        files |= {to: contents[name] for name, to in models.file_paths(proof, link).items()}
    _write_all(files, path)


def _write_source(proof: Proof, path: Path) -> None:
    files = proof.source.files
    contents = {
        name: Raw.of("uint8", (len(file.content),), file.content) for name, file in files.items()
    }
    _write_all(contents, path)
    for name, file in files.items():
        if file.executable:
            (path / name).chmod(0o755)


def _write_all(files: dict[str, Raw], folder: Path) -> None:
    folder.mkdir()
    try:
        for name, content in files.items():
            saved.write(content, folder / name)
    except (FileExistsError, NotADirectoryError):
        raise Damaged(f"the proof has both a file and a folder on the way to {name}.") from None


_WRITERS = {
    ".safetensors": _write_safetensors,
    ".pt": _write_torch,
    ".pth": _write_torch,
    ".zarr": _write_zarr,
}


def _export(proof: Proof, out: Path, write: Callable[[Path], None], *, is_folder: bool) -> None:
    """Have `write` make a file or a folder, which appears at `out` only once it is whole.

    An existing file is replaced, but never a folder that has content.
    """
    if not out.parent.is_dir():
        raise UsageError(f"cannot write {out}: there is no folder {out.parent}.")
    replaceable = (out.is_dir() and not any(out.iterdir())) if is_folder else out.is_file()
    if out.exists() and not replaceable:
        raise UsageError(f"{out} exists already. Remove it, or choose another name.")
    try:
        with _staged(out.absolute()) as staged:
            write(staged)
    finally:
        proof.store.stop_prefetching()


def export(proof: Proof, out: Path, step: int | None = None) -> None:
    """Write the proof's model at `step`, by default the last, in the format of `out`'s suffix.

    A .zarr gets whole checkpoints, by default all of them. With an unknown suffix, `out` becomes a
    folder of the files that a trainer saved.
    """
    if out.suffix not in _WRITERS and not proof.trainer:
        raise UsageError(f"{out} must end in .safetensors, .pt or .zarr, to say which format.")
    write = _WRITERS.get(out.suffix, _write_files)
    _export(proof, out, partial(write, proof, step), is_folder=write in (_write_zarr, _write_files))


def export_source(proof: Proof, out: Path) -> None:
    """Write the source files of a proof from `polstore run` into the folder `out`."""
    if not proof.started:
        raise UsageError("only a proof from `polstore run` has a source. See `show --graph`.")
    _export(proof, out, partial(_write_source, proof), is_folder=True)
