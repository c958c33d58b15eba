"""A dataset from torch.save: columns or a list of rows, of tensors or of NumPy's arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from polstore.files.checkpoints.inert import Inert
from polstore.files.datasets.records import Block, as_raw
from polstore.store.arrays import Raw
from polstore.store.dtypes import DTYPES


def _raw(array: Block) -> Raw:
    rows = np.atleast_1d(array)
    return as_raw(array.dtype.name, array.shape, lambda start, end: rows[start:end])


def _from_numpy(value: Inert) -> Raw | None:
    """Return the NumPy array or scalar that an `Inert` stands in for, or None unless it holds
    numbers."""
    match value.name.rpartition(".")[2], value.args, value.state:
        case "_reconstruct", _, (_, shape, kind, is_fortran, data):
            order = "F" if is_fortran else "C"
        case "_frombuffer", (data, kind, shape, order), _:
            pass
        case "scalar", (kind, data), _:
            shape = ()
            order = "C"
        case _:
            return None
    try:
        dtype = np.dtype(f"{kind.state[1]}{kind.args[0]}")
        if dtype.name not in DTYPES:
            return None
        # Protocol 2 has no bytes, and spells them as a text to be encoded.
        if isinstance(data, Inert):
            data = data.args[0].encode("latin1") if data.args else b""
        return _raw(np.frombuffer(data, dtype).reshape(shape, order="F" if order == "F" else "C"))
    except (AttributeError, LookupError, TypeError):
        raise ValueError("one of its NumPy arrays is malformed") from None


def _array(value: Any) -> Raw | None:
    """Return an unpickled tensor or NumPy array as a `Raw`, and None for any other value."""
    if isinstance(value, Inert) and value.name.startswith("numpy."):
        return _from_numpy(value)
    return value if isinstance(value, Raw) else None


def _cell(value: Any) -> Raw | None:
    """Return one item of a row as a `Raw`, or None unless it holds numbers. Python's numbers get
    the types that a DataLoader gives them."""
    numbers = value if type(value) is list else [value]
    if all(type(each) in (bool, int, float) for each in numbers):
        array = np.array(value)
        return _raw(array) if array.dtype.name in DTYPES else None
    return _array(value)


def _named(content: Any) -> dict[str, Any]:
    """Return a dict's items by their keys, or a list's or tuple's by their positions, as text.
    Anything else gives {}."""
    if isinstance(content, Raw) or not isinstance(content, Mapping | list | tuple):
        return {}
    pairs = content.items() if isinstance(content, Mapping) else enumerate(content)
    return {str(name): value for name, value in pairs}


def _stacked(name: str, cells: Sequence[Raw | None], first: Raw) -> Raw:
    """Return the cells as one column. Raises ValueError unless all have the type and shape of the
    `first`."""
    alike = [cell for cell in cells if cell and cell[:2] == first[:2]]
    if len(alike) < len(cells):
        raise ValueError(f"item {name} of its rows has several sizes or types")
    size = max(first.nbytes, 1)

    def read(start: int, end: int) -> bytes:
        data = b"".join(cell.whole() for cell in alike[start // size : -(-end // size)])
        return data[start % size :][: end - start]

    return Raw(first.dtype, (len(cells), *first.shape), read)


def columns(content: Any) -> dict[str, Raw]:
    """Return the columns of an unpickled dataset by name. It may be a TensorDataset, one array, a
    dict or a list of arrays, or a list of rows."""
    if isinstance(content, Inert) and content.name.endswith(".TensorDataset"):
        content = content.state["tensors"]
    items = _named([content] if _array(content) else content)
    if not items:
        raise ValueError("it holds no tensors")
    # Beside tensors, NumPy's arrays are notes such as a mean or the rows' ids.
    tensors = {name: value for name, value in items.items() if isinstance(value, Raw)}
    if tensors:
        return tensors
    arrays = {name: raw for name, value in items.items() if (raw := _array(value))}
    if arrays or isinstance(content, Mapping):
        return arrays
    rows = [_named(row) for row in content]
    stacked = {}
    for name, value in rows[0].items():
        if first := _cell(value):
            stacked[name] = _stacked(name, [_cell(row.get(name)) for row in rows], first)
    return stacked
