"""Time that does not rest on the prover's word: RFC 3161 tokens and cosignatures on heads.

Records are numbered from 0, so that readers need no listing. Each holds a signed head, and
vouches for every entry under it.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from polstore import limits
from polstore.errors import Damaged, UsageError
from polstore.ledger import keys, pins, rfc3161
from polstore.ledger.notes import COSIGNER, Head, Verifier
from polstore.ledger.reader import Ledger
from polstore.store import canonical
from polstore.store.backends.interface import Backend

_FORKED = "this ledger does not extend a state that was timestamped or cosigned"


class Record(canonical.Document, frozen=True):
    """A head with any cosignatures, and perhaps an authority's response for the head's text."""

    head: str
    token: bytes | None = None


class Vouched(NamedTuple):
    """The word of the trusted witness `by` that a ledger had `size` entries at `time`."""

    time: int
    by: str
    size: int


class Trust:
    """The cosigners and timestamp authorities whose clocks an auditor believes."""

    def __init__(
        self, cosigners: Sequence[str] = (), certificates: Sequence[str | Path] = ()
    ) -> None:
        self._cosigners = [Verifier.parse(key, COSIGNER) for key in cosigners]
        self._authorities = rfc3161.load_authorities(certificates) if certificates else []

    def __bool__(self) -> bool:
        return bool(self._cosigners or self._authorities)

    def vouched(self, head: Head, token: bytes | None) -> Iterator[Vouched]:
        """Yield what each trusted cosigner of the head, or issuer of its `token`, vouches for."""
        for key in self._cosigners:
            with suppress(Damaged):
                if (seconds := key.check(head.note)) is not None:
                    yield Vouched(seconds, f"the cosigner {key.name}", head.size)
        if not token:
            return
        for authority in self._authorities:
            if (seconds := authority.check(token, head.note.text.encode())) is not None:
                yield Vouched(seconds, f"the timestamp authority {authority.name}", head.size)


def _key(number: int) -> str:
    return f"ledger/witness/{number}"


def stored(backend: Backend) -> Iterator[bytes]:
    """Yield the store's witness records in order, unchecked, up to the first that is missing."""

    def fetch(number: int) -> bytes | None:
        return backend.get(_key(number), 4 * limits.NOTE_BYTES, optional=True)

    start = 0
    while start < limits.WITNESS_RECORDS:
        # Windows double, so a ledger with few records costs few requests.
        end = 2 * start + 1
        for raw in backend.read_each(fetch, range(start, end)):
            if raw is None:
                return
            yield raw
        start = end


def add(backend: Backend, raw: bytes) -> None:
    """Store a witness record under the lowest free number."""
    # Readers stop at the first gap, so a lost record's number is filled first.
    taken = {key for key, _ in backend.list("ledger/witness")}
    numbers = (number for number in count() if _key(number) not in taken)
    while not backend.create(_key(next(numbers)), raw):
        pass
    backend.sync()


def add_missing(ledger: Ledger, backend: Backend, records: Sequence[bytes]) -> None:
    """Store in `backend` those of `records` that it lacks and that are valid for `ledger`.

    Others are left out, since in a stranger's folder a record could be a link to any file.
    """
    known = set(stored(backend))
    for raw in dict.fromkeys(records):
        if raw not in known:
            with suppress(Damaged):
                open_record(ledger, raw)
                add(backend, raw)


def open_record(ledger: Ledger, raw: bytes) -> tuple[Head, bytes | None]:
    """Return a witness record's head and timestamp token.

    Raises Damaged if the record is malformed, and Rejected if its head shows that the ledger has
    forked. A head that is longer than the ledger's is not compared.
    """
    record = canonical.decode(raw, Record, "a timestamp or cosignature")
    head = Head.open(record.head.encode(), ledger.key, "the note in a timestamp or cosignature")
    if head.size <= ledger.head.size and not ledger.extends(head):
        raise pins.conflict(_FORKED, head, ledger.head)
    return head, record.token


def check_ledger(backend: Backend, log_key: str | None = None) -> tuple[Ledger, int]:
    """Check all of a ledger, and pin it. Returns it and the number of its witness records."""
    # Read before the head, so that a record for a longer one shows a rollback and not a race.
    records = list(stored(backend))
    ledger = pins.open_pinned(backend, log_key)
    ledger.check_everything()
    for raw in records:
        head, _ = open_record(ledger, raw)
        if head.size > ledger.head.size:
            raise pins.conflict(_FORKED, head, ledger.head)
    return ledger, len(records)


def covering(ledger: Ledger, index: int) -> Iterator[tuple[Head, bytes | None]]:
    """Yield each witnessed head that entry `index` is under, with its token, in stored order."""
    for raw in stored(ledger.backend):
        # Anyone who can write may add a record, so a malformed one only fails to count.
        with suppress(Damaged):
            head, token = open_record(ledger, raw)
            if index < head.size <= ledger.head.size:
                yield head, token


def earliest(ledger: Ledger, index: int, trust: Trust) -> tuple[Vouched, Record] | None:
    """Return the earliest time at which someone trusted says that entry `index` existed, with the
    record that says so. Return None if nobody trusted does."""
    if not trust:
        return None
    found = [
        (vouched, Record(head.note.encode().decode(), token))
        for head, token in covering(ledger, index)
        for vouched in trust.vouched(head, token)
    ]
    return min(found, key=lambda pair: pair[0], default=None)


def timestamp(ledger: Ledger, url: str) -> int:
    """Have the authority at `url` stamp the head, keep its answer, and return the time in it."""
    token, seconds = rfc3161.request(url, ledger.head.note.text.encode())
    add(ledger.backend, canonical.encode(Record(ledger.head.note.encode().decode(), token)))
    return seconds


def cosign(backend: Backend, log_key: str | None = None) -> bytes:
    """Return the store's head with this user's cosignature.

    Raises Rejected unless it extends the last head that this user saw.
    """
    head = pins.open_pinned(backend, log_key, may_lag=False).head
    return keys.cosigner().cosign(head.note, int(time.time())).encode()


def attach(backend: Backend, note: bytes) -> Head:
    """Keep a cosigned head in the store as a witness record, and return the head."""
    ledger = Ledger.open(backend)
    try:
        head = Head.open(note, ledger.key, "that file")
        if len(head.note.signatures) < 2:
            raise Damaged("that file carries no cosignature.")
    except Damaged as error:
        raise UsageError(f"{error} Get one from `polstore ledger cosign` on this store.") from None
    if not ledger.extends(head):
        raise pins.conflict(
            "this ledger does not extend the state that was cosigned", head, ledger.head
        )
    with backend.lease():
        add_missing(ledger, backend, [canonical.encode(Record(note.decode()))])
    return head
