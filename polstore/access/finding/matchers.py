"""Looks for samples in a block of rows: as passages of tokens, or as whole rows."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from polstore import _native
from polstore.errors import UsageError
from polstore.files.datasets.records import Records
from polstore.proof import data, tokens
from polstore.store.arrays import Raw
from polstore.store.dtypes import DTYPES

# Fewer tokens in a row than this are often equal by chance.
_UNCOMMON = 8
# The fewest tokens that count for a short sample, which a row's end may have cut.
_PIECE = 4


class Hit(NamedTuple):
    """A sample, or a piece of one, found in a row of a block.

    `begin` and `end` bound the piece, as shares of the sample's length. `is_cut` says that whatever
    is missing would lie outside the row. `is_whole` says that the piece is enough to call the
    sample found.
    """

    sample: int
    row: int
    begin: float = 0.0
    end: float = 1.0
    is_cut: bool = True
    is_whole: bool = True


class Matcher(Protocol):
    """Something that looks for a fixed set of samples in blocks of rows."""

    # How many samples it looks for.
    count: int
    # Whether any block so far had rows of a type and size that a sample could have.
    could_match: bool

    def search(self, block: Raw) -> Iterator[Hit]: ...


class Passages:
    """A matcher for samples that are sequences of tokens, anywhere inside a row.

    Each sample has one or more `spellings` in tokens. With `loose_ends`, its first and last token
    may differ, since a tokenizer can join them to the text around them.
    """

    def __init__(self, spellings: Sequence[Sequence[list[int]]], *, loose_ends: bool) -> None:
        self.count = len(spellings)
        self.could_match = False
        self._loose_ends = loose_ends
        by_window = defaultdict[int, list[tuple[int, list[int]]]](list)
        for sample, own in enumerate(spellings):
            for spelling in own:
                if not spelling:
                    continue
                window = _UNCOMMON if len(spelling) >= 2 * _UNCOMMON else _PIECE
                by_window[min(len(spelling), window)].append((sample, spelling))
        self._searches = [
            (_native.Passages([spelling for _, spelling in own], window), own)
            for window, own in by_window.items()
        ]

    def search(self, block: Raw) -> Iterator[Hit]:
        if block.dtype not in tokens.WHOLE_TYPES or len(block.shape) < 2 or not block.nbytes:
            return
        self.could_match = True
        length = block.shape[-1]
        width = DTYPES[block.dtype].width
        lines = prod(block.shape[1:-1])
        content = block.whole()
        for passages, own in self._searches:
            for index, begin, line, at, size in passages.search(content, width, length):
                sample, spelling = own[index]
                total = len(spelling)
                slack = int(self._loose_ends and total > _UNCOMMON + 1)
                first = 0 if begin <= slack else begin
                last = total if begin + size >= total - slack else begin + size
                # A row may begin or end with a marker of its own.
                is_cut = (not first or at <= 1) and (last == total or at + size >= length - 1)
                lacking = total - (last - first)
                is_enough = size >= _UNCOMMON or (size > _PIECE > lacking) or not lacking
                is_whole = is_cut and is_enough and 2 * lacking <= total
                yield Hit(sample, line // lines, first / total, last / total, is_cut, is_whole)


def _versions(values: NDArray[Any], dtype: str) -> Iterator[NDArray[Any]]:
    """Yield each form in which a run may have had the rows as `dtype`.

    Images are often divided by 255, and have their channels moved to the front.
    """
    turned = [values, np.moveaxis(values, -1, 1)] if values.ndim == 4 else [values]
    for each in turned:
        cast = each.astype(dtype)
        if cast.dtype.kind == "f" or np.array_equal(cast, each):
            yield cast
        if cast.dtype.kind == "f" and each.dtype.kind in "iu":
            yield cast / cast.dtype.type(255)


class Rows:
    """A matcher for whole rows. It finds a sample by the values of its input, whatever its label.

    Each array in `inputs` is one way to take the samples' inputs from their file.
    """

    def __init__(self, inputs: Sequence[NDArray[Any]]) -> None:
        self._inputs = inputs
        self.count = len(inputs[0])
        self.could_match = False
        self._known: dict[tuple[str, tuple[int, ...]], Mapping[bytes, list[int]]] = {}

    def _digests(self, dtype: str, shape: tuple[int, ...]) -> Mapping[bytes, list[int]]:
        """Return the samples' indices by the digest that each would have as such a row."""
        found = defaultdict[bytes, list[int]](list)
        for values in self._inputs:
            if values[0].size == prod(shape) and DTYPES[dtype].in_zarr:
                self.could_match |= values.dtype.kind == np.dtype(dtype).kind
                for version in _versions(values, dtype):
                    raw = Raw.of(dtype, (self.count, *shape), version.tobytes())
                    for sample, digest in enumerate(data.each_row(data.row_digests([raw]))):
                        found[digest].append(sample)
        return found

    def search(self, block: Raw) -> Iterator[Hit]:
        if not block.shape or not block.nbytes:
            return
        kind = block.dtype, block.shape[1:]
        if kind not in self._known:
            self._known[kind] = self._digests(*kind)
        if known := self._known[kind]:
            for row, digest in enumerate(data.each_row(data.row_digests([block]))):
                for sample in known.get(digest, ()):
                    yield Hit(sample, row)


def _side_by_side(table: Records) -> list[NDArray[Any]]:
    """Return a table's scalar columns joined into one input, in up to three ways: all of them, and
    all but the first or the last, which may be a label."""
    names = [name for name, shape in table.fields.items() if not shape]
    choices = (names, names[1:], names[:-1])
    return [table.take(each, 0, table.rows) for each in choices if len(each) > 1]


def of_rows(loaded: dict[str, Raw] | Records, *, takes_tokens: bool) -> Matcher:
    """Return the matcher for a file of rows.

    If the run `takes_tokens`, rows of tokens lose their padding and are also found inside longer
    rows.
    """
    columns = [*(loaded.columns() if isinstance(loaded, Records) else loaded).values()]
    found = tokens.sequences(columns)
    if takes_tokens and (places := tokens.input_places(found)):
        rows = found[places[0]]
        kept = tokens.unpadded(rows, [*found.values()])
        spellings = [[row[own].tolist()] for row, own in zip(rows, kept, strict=True)]
        return Passages(spellings, loose_ends=False)
    arrays = [tokens.as_array(raw) for raw in columns if DTYPES[raw.dtype].in_zarr]
    if not arrays:
        raise UsageError("the samples have a type that NumPy lacks. Save them as float32.")
    joined = _side_by_side(loaded) if isinstance(loaded, Records) else []
    return Rows([max(arrays, key=lambda array: array.size), *joined])
