"""The file in which an auditor asks a prover for withheld parts, or for waypoints."""

import json
import os
from collections.abc import Sequence
from pathlib import Path

import msgspec

from polstore.errors import UsageError, first_line
from polstore.store.canonical import Count, Digest
from polstore.store.objects import check_format

_FORMAT = 2


class Challenge(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """What an auditor asks the prover of `root` to reveal.

    `batches` are the intervals whose batches are wanted, and `checkpoints` the checkpoints, both by
    index from 0. `legs` are the first and last steps of stretches that need waypoints.
    """

    format: int
    root: Digest
    batches: list[Count]
    checkpoints: list[Count]
    legs: tuple[tuple[Count, Count], ...] = ()


def write(
    file: str,
    root: str,
    batches: Sequence[int],
    checkpoints: Sequence[int],
    legs: Sequence[tuple[int, int]] = (),
) -> None:
    """Write a challenge to `file`.

    It gets the oldest format that can hold it, since the prover's polstore may be older.
    """
    challenge = Challenge(
        format=_FORMAT if legs else 1,
        root=root,
        batches=sorted(set(batches)),
        checkpoints=sorted(set(checkpoints)),
        legs=tuple(sorted(set(legs))),
    )
    Path(file).write_text(json.dumps(msgspec.to_builtins(challenge)) + "\n")


def read(file: str | os.PathLike[str]) -> Challenge:
    try:
        raw = Path(file).read_bytes()
        check_format(raw, str(file), _FORMAT)
        # The json module tells UTF-16 and a byte-order mark by itself; mail and editors add them.
        return msgspec.convert(json.loads(raw), Challenge)
    except (OSError, ValueError, RecursionError, msgspec.ValidationError) as error:
        raise UsageError(
            f"cannot read {file} as a challenge: {first_line(error)}. The auditor makes one with "
            "`polstore verify ROOT --challenge FILE`."
        ) from None
