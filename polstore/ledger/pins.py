"""What this user has seen of each ledger, so that a rollback or a fork does not go unnoticed."""

from typing import NamedTuple

from polstore import home
from polstore.errors import Inconclusive, Missing, PolstoreError, Rejected
from polstore.ledger.notes import Head, Verifier
from polstore.ledger.reader import Ledger
from polstore.store import canonical
from polstore.store.backends.interface import Backend
from polstore.store.objects import open_backend


class _Pin(canonical.Document, frozen=True):
    """The head that this user last saw of a ledger, with its log key and the store's location."""

    key: str
    head: str
    location: str


def _file_name(subject: str) -> str:
    return f"pins/{canonical.digest(subject.encode())}.json"


class _Seen(NamedTuple):
    """A pin whose signature has been checked."""

    key: Verifier
    head: Head
    location: str


def _recall(subject: str) -> _Seen | None:
    """Return the pin for `subject`, which is a store's location or a log key, if there is one."""
    if (raw := home.read(_file_name(subject))) is None:
        return None
    try:
        pin = canonical.decode(raw, _Pin, "it")
        key = Verifier.parse(pin.key)
        return _Seen(key, Head.open(pin.head.encode(), key, "it"), pin.location)
    except PolstoreError:
        raise Inconclusive(
            f"your own record of this ledger, {home.path(_file_name(subject))}, is damaged. "
            "Restore it, or remove it to trust the ledger afresh."
        ) from None


def forget_location(location: str) -> None:
    """Forget the ledger that was seen at a location, since a new store is being made there."""
    home.forget(_file_name(location))


def conflict(what: str, earlier: Head, found: Head, remedy: str = "") -> Rejected:
    """Return the error for two heads that contradict each other. It quotes both as evidence."""
    heads = (head.note.encode().decode() for head in (earlier, found))
    return Rejected("{}.{}\nOne signed state:\n{}The other:\n{}".format(what, remedy, *heads))


def _require_extension(ledger: Ledger, seen: Head) -> None:
    """Raise Rejected unless the ledger begins with all the entries under the head `seen`."""
    if not ledger.extends(seen):
        how = "rolled back" if ledger.head.size < seen.size else "forked or edited"
        what = f"the ledger in {ledger.backend.location} was {how} since you last saw it"
        raise conflict(what, seen, ledger.head)


def _as_seen(ledger: Ledger, seen: Head) -> Ledger:
    """Return the ledger as of the head `seen` if the store serves an older head but still has the
    tiles for `seen`, as happens behind a cache. Otherwise return `ledger` itself."""
    if ledger.head.size >= seen.size:
        return ledger
    longer = Ledger(ledger.backend, ledger.key, seen)
    try:
        if longer.tiles.root() == seen.hash and longer.extends(ledger.head):
            return longer
    except Missing:
        if ledger.backend.remote:
            raise Inconclusive(
                f"{ledger.backend.location} now serves {ledger.head.size} entries of a ledger in "
                f"which you have seen {seen.size}, and no longer what would compare the two. A "
                "cache may lag, or the ledger was rolled back. Try again later."
            ) from None
    return ledger


def _require_prefix(ledger: Ledger, seen: Head, location: str) -> None:
    """Raise unless `ledger` is the beginning of the longer one that was `seen` at `location`.

    A copy may lag, but only the store that showed the longer head can prove that it merely lags.
    """
    try:
        longer = Ledger.open(open_backend(location))
        usable = longer.key == ledger.key and longer.extends(seen)
        forked = usable and not longer.extends(ledger.head)
    except PolstoreError:
        usable = forked = False
    if forked:
        raise conflict(f"this ledger has forked from its copy in {location}", seen, ledger.head)
    if not usable:
        raise Inconclusive(
            f"this copy of the ledger has {ledger.head.size} entries, you have seen {seen.size} "
            f"in {location}, and that copy cannot be read now to compare them. Ask the prover to "
            "bring this copy up to date with `polstore push`."
        )


def open_pinned(backend: Backend, log_key: str | None = None, *, may_lag: bool = True) -> Ledger:
    """Open a ledger, require that it extends what was seen before, and remember its head.

    The key found on first contact is trusted from then on, unless `log_key` names the right one.
    If it `may_lag`, it may also be the beginning of a longer copy that was seen elsewhere.
    """
    expected = Verifier.parse(log_key) if log_key else None
    with home.locked():
        ledger = Ledger.open(backend)
        if expected and ledger.key != expected:
            raise Rejected(
                f"the ledger is signed by the log key {ledger.key}, not by {expected}. "
                f"Its signed state:\n{ledger.head.note.encode().decode()}"
            )
        ledger.check_tiles()
        if here := _recall(backend.location):
            if here.key == ledger.key:
                ledger = _as_seen(ledger, here.head)
                _require_extension(ledger, here.head)
            elif expected is None:
                what = f"the ledger in {backend.location} is signed by another key than before"
                remedy = " If the store was replaced on purpose, give its key with --log-key."
                raise conflict(what, here.head, ledger.head, remedy)
        subjects = []
        if here is None or here.head != ledger.head:
            subjects.append(backend.location)
        anywhere = _recall(str(ledger.key))
        if may_lag and anywhere and anywhere.head.size > ledger.head.size:
            if not subjects:
                return ledger  # This very head was compared with a longer one, or led to it.
            _require_prefix(ledger, anywhere.head, anywhere.location)
        elif (
            anywhere is None
            or anywhere.head != ledger.head
            or anywhere.location != backend.location
        ):
            if anywhere:
                _require_extension(ledger, anywhere.head)
            subjects.append(str(ledger.key))
        pin = _Pin(str(ledger.key), ledger.head.note.encode().decode(), backend.location)
        for subject in subjects:
            home.write(_file_name(subject), canonical.encode(pin))
    return ledger
