"""The files that an auditor brings."""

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


class Brought:
    """They are opened before the audit begins, so that a slip there does not waste it."""

    def __init__(self, asked: Options) -> None:
        self.model = weights.read(asked.model) if asked.model else None
        self.bases = {file: weights.read(file) for file in asked.base}
        self.data = sources.load(asked.data) if asked.data else None
        self.inputs = [inputs.read(given) for given in asked.input]
        self.trust = witnesses.Trust(asked.cosigner, asked.tsa_cert)

    @cached_property
    def bases_digest(self) -> str | None:
        each = sorted(digest_of(make_arrays(base.weights, 1 << 20)) for base in self.bases.values())
        return digest_of(each) if each else None

    def weights(self) -> Iterator[Raw]:
        """Those of the bases, and of the inputs that are models."""
        for base in self.bases.values():
            yield from base.weights.values()
        for each in self.inputs:
            with suppress(UsageError):
                yield from weights.read(each.path).weights.values() if each.has_tensors else ()

    def base_tensors(self, likes: Iterable[Array] = ()) -> list[tuple[str, Raw]]:
        """Each with its file, by name. Layer 10 follows layer 9, as it does in a model. Then come
        those that resizing would give for `likes`."""
        items = []
        for file, base in self.bases.items():
            names = sorted(
                base.weights, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), name)
            )
            state = [
                v for each in base.optimizers for fields in each.values() for v in fields.values()
            ]
            raws = [
                *map(base.weights.__getitem__, names),
                *(v for v in state if isinstance(v, Raw)),
            ]
            items += [(file, raw) for raw in raws]
        return [*items, *resizing.variants(items, likes)]
