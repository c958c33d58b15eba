"""Ledgers of made-up roots. Run as a module, this is a writer that prints what it appended."""

import sys

from polstore.ledger import keys, statements, writer
from polstore.ledger.statements import Statement
from polstore.store import canonical
from polstore.store.objects import Store, open_backend


def root(label):
    return canonical.digest(str(label).encode())


def append(location, labels):
    """Appends an entry for each label, all at once."""
    store = Store(open_backend(location))
    key = keys.signing_key()
    store.create()
    said = [Statement(root(label), keys.public_text(key), 1, "run", 0, False) for label in labels]
    entries = [statements.make_entry(key, statement) for statement in said]
    writer.append(store.backend, writer.open_for_writing(store.backend), entries)
    return store.backend


if __name__ == "__main__":
    from polstore.ledger.notes import Head

    location, name, count = sys.argv[1:]
    sign = Head.sign

    def sign_aloud(signer, size, hash):
        """Every head that is signed counts, whether or not it is ever published."""
        print(f"head {size} {hash.hex()}\n", end="", flush=True)
        return sign(signer, size, hash)

    Head.sign = sign_aloud
    for number in range(int(count)):
        append(location, [f"{name} {number}"])
        print(f"root {root(f'{name} {number}')}\n", end="", flush=True)
