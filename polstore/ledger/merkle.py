"""RFC 6962 trees, as pure functions. Storage enters through a `Subtree` reader."""

from collections.abc import Callable, Sequence
from hashlib import sha256

# The hash of the 2**level leaves that start at leaf index * 2**level.
Subtree = Callable[[int, int], bytes]

EMPTY = sha256().digest()


def leaf_hash(entry: bytes) -> bytes:
    return sha256(b"\0" + entry).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right).digest()


def perfect_hash(hashes: Sequence[bytes]) -> bytes:
    """The root over a power of two of hashes."""
    while len(hashes) > 1:
        hashes = list(map(node_hash, hashes[::2], hashes[1::2]))
    return hashes[0]


def _split(start: int, end: int) -> int:
    return start + (1 << (end - start - 1).bit_length() >> 1)


def range_hash(read: Subtree, start: int, end: int) -> bytes:
    size = end - start
    if size == 0:
        return EMPTY
    if size.bit_count() == 1:
        return read(size.bit_length() - 1, start // size)
    middle = _split(start, end)
    return node_hash(range_hash(read, start, middle), range_hash(read, middle, end))


def _descent(last: int, size: int, to_leaf: bool) -> tuple[int, list[tuple[int, int]]]:
    """Walk from the root toward leaf `last`, stopping there or at the first subtree it ends.

    Returns where the subtree reached starts, and the siblings passed, lowest first.
    """
    start = 0
    end = size
    siblings = []
    while end > last + 1 or (to_leaf and start < last):
        middle = _split(start, end)
        siblings.append((middle, end) if last < middle else (start, middle))
        start, end = (start, middle) if last < middle else (middle, end)
    return start, siblings[::-1]


def prove_inclusion(read: Subtree, index: int, size: int) -> list[bytes]:
    return [range_hash(read, *sibling) for sibling in _descent(index, size, True)[1]]


def includes(root: bytes, size: int, index: int, leaf: bytes, proof: Sequence[bytes]) -> bool:
    if not 0 <= index < size or any(len(hashed) != 32 for hashed in (leaf, *proof)):
        return False
    siblings = _descent(index, size, True)[1]
    for (start, _), other in zip(siblings, proof, strict=False):
        leaf = node_hash(leaf, other) if start > index else node_hash(other, leaf)
    return len(proof) == len(siblings) and leaf == root


def prove_consistency(read: Subtree, old_size: int, size: int) -> list[bytes]:
    start, siblings = _descent(old_size - 1, size, False)
    return [range_hash(read, *part) for part in [(start, old_size)] * (start > 0) + siblings]


def extends(root: bytes, size: int, old_root: bytes, old_size: int, proof: Sequence[bytes]) -> bool:
    """Whether the tree `root` begins with the non-empty tree `old_root`."""
    if not 0 < old_size <= size or any(len(hashed) != 32 for hashed in proof):
        return False
    start, siblings = _descent(old_size - 1, size, False)
    first, *rest = [old_root] * (start == 0) + list(proof) or [b""]
    old = new = first
    for (begins, _), other in zip(siblings, rest, strict=False):
        if begins >= old_size:
            new = node_hash(new, other)
        else:
            old = node_hash(other, old)
            new = node_hash(other, new)
    return len(rest) == len(siblings) and (old, new) == (old_root, root)
