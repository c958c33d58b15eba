"""The length of what a prover chose about a first checkpoint: which tensor has which origin."""

import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from polstore.freedom.naming import Naming
from polstore.freedom.series import Describer
from polstore.store.arrays import Array

# A plain fill's one value, or three: of a count, or on, above and below a mask's diagonal.
Fill = tuple[float, ...]


class Account(NamedTuple):
    """What a tensor equals: one of the parent's or of a base's, or a plain fill. It may be several.

    With none of those, a constructor made it, or it is paid for in full.
    """

    in_parent: Array | None = None
    in_base: Array | None = None
    fill: Fill | None = None


class _Told(IntEnum):
    OTHERWISE = 0
    NEXT_OF_THE_PARENT = 1
    NEW_FROM_A_BASE = 2
    NEXT_OF_A_BASE_AGAIN = 3
    PICKED = 4
    FILLED = 5
    PATTERNED = 6


def start_bits(naming: Naming, accounts: Mapping[str, Account], parents: Sequence[Array]) -> float:
    """`parents` are the tensors that the parent ended with, in the order of their own names.

    Taking those in turn is free, and so is taking each of a base's once. Any other pick could
    choose a stolen weight from a palette, and so costs its place among the candidates.
    """
    keys = sorted(accounts, key=naming.of_key)
    from_bases: dict[Array, int] = {}
    in_parent = {array: at for at, array in reversed([*enumerate(parents)])}
    told, fills, picks = list[_Told](), list[float](), 0
    next_in_parent = next_again = 0
    for account in map(accounts.__getitem__, keys):
        if account.in_parent and account.in_parent in parents[next_in_parent : next_in_parent + 1]:
            told.append(_Told.NEXT_OF_THE_PARENT)
            next_in_parent += 1
        elif account.in_base and account.in_base not in from_bases:
            told.append(_Told.NEW_FROM_A_BASE)
            from_bases[account.in_base] = len(from_bases)
        elif account.fill:
            told.append(_Told.FILLED if len(account.fill) == 1 else _Told.PATTERNED)
            fills += account.fill
        elif account.in_parent:
            told.append(_Told.PICKED)
            picks, next_in_parent = picks + 1, in_parent[account.in_parent] + 1
        elif account.in_base:
            # A second copy of a model takes a base's tensors again, in the same order.
            is_next = from_bases[account.in_base] == next_again
            told.append(_Told.NEXT_OF_A_BASE_AGAIN if is_next else _Told.PICKED)
            picks, next_again = picks + (not is_next), from_bases[account.in_base] + 1
        else:
            told.append(_Told.OTHERWISE)
    describer, numbers = Describer(), [naming.of_key(key).number for key in keys]
    return (
        describer.exact_bits(told, "int")
        + describer.exact_bits(np.diff(numbers).tolist(), "int")
        + describer.exact_bits(fills, "float64")
        + picks * math.log2(1 + len(parents) + len(from_bases))
    )
