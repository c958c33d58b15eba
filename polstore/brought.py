"""Opens the files that an auditor brings: a model, base models, data, inputs and certificates."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property

from polstore.errors import UsageError
from polstore.files.checkpoints import weights
from polstore.files.datasets import sources
from polstore.ledger import witnesses
from polstore.options import Options
from polstore.recipe.start import resizing
from polstore.rerun import inputs
from polstore.store.arrays import Array, Raw, make_arrays
from polstore.store.canonical import digest_of


def _with_padded_numbers(name: str) -> str:
    """Return a key for sorting under which layer 10 follows layer 9, as it does in a model."""
    return re.sub(r"\d+", lambda number: number[0].zfill(9), name)


def _optimizer_state(base: weights.CheckpointFile) -> Iterator[Raw]:
    for optimizer in base.optimizers:
        for fields in optimizer.values():
            yield from (value for value in fields.values() if isinstance(value, Raw))


class Brought:
    """The files that an auditor's options name, opened.

    They are opened before the audit begins, so that a mistake in one does not waste the audit.
    """

    def __init__(self, asked: Options) -> None:
        self.model = weights.read(asked.model) if asked.model else None
        self.bases = {file: weights.read(file) for file in asked.base}
        self.data = sources.load(asked.data) if asked.data else None
        self.inputs = [inputs.read(given) for given in asked.input]
        self.trust = witnesses.Trust(asked.cosigner, asked.tsa_cert)

    @cached_property
    def bases_digest(self) -> str | None:
        """One digest of the tensors of all base models, in any order, or None if there are none."""
        digests = []
        for base in self.bases.values():
            state = {f"optimizer state {n}": raw for n, raw in enumerate(_optimizer_state(base))}
            digests.append(digest_of(make_arrays({**base.weights, **state}, 1 << 20)))
        return digest_of(sorted(digests)) if digests else None

    def weights(self) -> Iterator[Raw]:
        """Yield the weights of the base models, and of the inputs that are models."""
        for base in self.bases.values():
            yield from base.weights.values()
        for each in self.inputs:
            with suppress(UsageError):
                if each.has_tensors:
                    yield from weights.read(each.path).weights.values()

    def base_tensors(self, likes: Iterable[Array] = ()) -> list[tuple[str, Raw]]:
        """Return each tensor of the base models, with the name of its file.

        A file's weights come first, sorted by name, and then its optimizers' state. Last come
        copies of those tensors, resized to the shapes among `likes` that no base has.
        """
        items = []
        for file, base in self.bases.items():
            for name in sorted(base.weights, key=_with_padded_numbers):
                items.append((file, base.weights[name]))
            items += [(file, raw) for raw in _optimizer_state(base)]
        return [*items, *resizing.variants(items, likes)]
