"""RFC 6962 trees, as pure functions. Storage enters through a `Subtree` reader."""

from collections.abc import Callable, Sequence
from hashlib import sha256

# Takes a level and an index, and gives the hash of the 2**level leaves from index * 2**level on.
Subtree = Callable[[int, int], bytes]

EMPTY = sha256().digest()


def leaf_hash(entry: bytes) -> bytes:
    return sha256(b"\0" + entry).digest()


def node_hash(left: bytes, right: bytes) -> bytes:
    return sha256(b"\1" + left + right).digest()


def perfect_hash(hashes: Sequence[bytes]) -> bytes:
    """Return the root of the tree over `hashes`, whose number is a power of two."""
    while len(hashes) > 1:
        hashes = list(map(node_hash, hashes[::2], hashes[1::2]))
    return hashes[0]


def _split(start: int, end: int) -> int:
    """Return where a range of leaves divides: after the largest power of two below its size."""
    return start + (1 << (end - start - 1).bit_length() >> 1)


def range_hash(read: Subtree, start: int, end: int) -> bytes:
    """Return the hash of the subtree over the leaves from `start` up to `end`."""
    size = end - start
    if size == 0:
        return EMPTY
    if size.bit_count() == 1:
        return read(size.bit_length() - 1, start // size)
    middle = _split(start, end)
    return node_hash(range_hash(read, start, middle), range_hash(read, middle, end))


def _descent(last: int, size: int, to_leaf: bool) -> tuple[int, list[tuple[int, int]]]:
    """Walk from the root toward leaf `last`, and return where the subtree reached starts, and the
    ranges of the siblings passed, lowest first.

    Unless it goes `to_leaf`, the walk stops at the first subtree that ends with that leaf.
    """
    start = 0
    end = size
    siblings = []
    while end > last + 1 or (to_leaf and start < last):
        middle = _split(start, end)
        if last < middle:
            siblings.append((middle, end))
            end = middle
        else:
            siblings.append((start, middle))
            start = middle
    return start, siblings[::-1]


def prove_inclusion(read: Subtree, index: int, size: int) -> list[bytes]:
    """Return the hashes which prove that leaf `index` is in the tree of `size` leaves."""
    _, siblings = _descent(index, size, to_leaf=True)
    return [range_hash(read, *sibling) for sibling in siblings]


def includes(root: bytes, size: int, index: int, leaf: bytes, proof: Sequence[bytes]) -> bool:
    """Return whether `proof` shows that the tree `root` has the hash `leaf` at `index`."""
    if not 0 <= index < size or any(len(hashed) != 32 for hashed in (leaf, *proof)):
        return False
    _, siblings = _descent(index, size, to_leaf=True)
    for (start, _), other in zip(siblings, proof, strict=False):
        leaf = node_hash(leaf, other) if start > index else node_hash(other, leaf)
    return len(proof) == len(siblings) and leaf == root


def prove_consistency(read: Subtree, old_size: int, size: int) -> list[bytes]:
    """Return the hashes which prove that the tree of `size` begins with that of `old_size`."""
    start, ranges = _descent(old_size - 1, size, to_leaf=False)
    if start > 0:
        ranges = [(start, old_size), *ranges]
    return [range_hash(read, *part) for part in ranges]


def extends(root: bytes, size: int, old_root: bytes, old_size: int, proof: Sequence[bytes]) -> bool:
    """Return whether `proof` shows that the tree `root` begins with the non-empty `old_root`."""
    if not 0 < old_size <= size or any(len(hashed) != 32 for hashed in proof):
        return False
    start, siblings = _descent(old_size - 1, size, to_leaf=False)
    # If the old tree is itself a subtree of the new one, a proof leaves its hash out.
    hashes = [old_root, *proof] if start == 0 else list(proof)
    if not hashes:
        return False
    first, *rest = hashes
    old = new = first
    for (begins, _), other in zip(siblings, rest, strict=False):
        if begins >= old_size:
            new = node_hash(new, other)
        else:
            old = node_hash(other, old)
            new = node_hash(other, new)
    return len(rest) == len(siblings) and (old, new) == (old_root, root)
