"""C2SP tlog-proofs: evidence that a root is in a ledger, which needs no store to check."""

import re
from typing import NamedTuple

from polstore.errors import Damaged, Rejected
from polstore.ledger import keys, merkle, statements, witnesses
from polstore.ledger.notes import Head, Verifier, from_base64, to_base64
from polstore.ledger.reader import Entry, Ledger
from polstore.ledger.statements import Statement
from polstore.store import canonical

_HEADER = "c2sp.org/tlog-proof@v1"


class _Extra(canonical.Document, frozen=True):
    """A receipt's `extra` line: the entry, and any timestamp token for the receipt's head."""

    entry: bytes
    token: bytes | None = None


class Receipt(NamedTuple):
    """The facts that a checked receipt shows. `vouched` is the earliest time that is trusted."""

    position: int
    statement: Statement
    head: Head
    vouched: witnesses.Vouched | None


def write(ledger: Ledger, entry: Entry, trust: witnesses.Trust) -> bytes:
    """Return a receipt for a ledger's entry.

    It uses the earliest head that someone trusted vouched for. Failing that, it uses the first that
    anyone witnessed, or else the newest.
    """
    if found := witnesses.earliest(ledger, entry.position, trust):
        head, token = witnesses.open_record(ledger, canonical.encode(found[1]))
    else:
        head, token = next(witnesses.covering(ledger, entry.position), (ledger.head, None))
    proof = merkle.prove_inclusion(ledger.tiles.subtree, entry.position, head.size)
    extra = to_base64(canonical.encode(_Extra(entry.raw, token)))
    lines = [_HEADER, f"extra {extra}", f"index {entry.position}", *map(to_base64, proof), "", ""]
    raw = "\n".join(lines).encode() + head.note.encode()
    check(raw, ledger.key, trust)
    return raw


def check(raw: bytes, key: Verifier, trust: witnesses.Trust, signer: str | None = None) -> Receipt:
    """Return what a receipt shows, or raise Rejected unless it holds under the log key `key`.

    If `signer` is given, the root must also be signed by that prover.
    """
    top, _, note = raw.partition(b"\n\n")
    try:
        match = re.fullmatch(
            rf"{re.escape(_HEADER)}\nextra (\S+)\nindex (0|[1-9][0-9]{{0,17}})((?:\n\S+)*)",
            top.decode(),
        )
        if match is None:
            raise ValueError
        extra = canonical.decode(from_base64(match[1]), _Extra, "the receipt's entry")
        proof = [from_base64(line) for line in match[3].split()]
    except ValueError:
        raise Damaged("that file is not a receipt from `polstore ledger receipt`.") from None
    head = Head.open(note, key, "the receipt's note")
    index = int(match[2])
    if not merkle.includes(head.hash, head.size, index, merkle.leaf_hash(extra.entry), proof):
        raise Rejected("the receipt's entry is not in the ledger that it shows.")
    vouched = min(trust.vouched(head, extra.token), default=None)
    said = statements.open_entry(extra.entry, index)
    if signer is not None and keys.parse_signer(signer) != said.signer:
        raise Rejected(f"the root is signed by {said.signer}, not by {signer}.")
    return Receipt(index, said, head, vouched)
