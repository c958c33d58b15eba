"""Says what a difference in the checksums of one step looks like."""

from collections.abc import Mapping, Sequence

from polstore.proof import checksums
from polstore.proof import documents as d


def listed(names: Sequence[str], shown: int = 3) -> str:
    """Return the first few names, and how many more there are."""
    text = ", ".join(names[:shown])
    if len(names) > shown:
        text += f" and {len(names) - shown:,} more"
    return text


def named(keys: Sequence[str], shown: int = 3) -> str:
    """Return the first few of a checkpoint's keys as a user knows them, and how many more."""
    return listed([key.removeprefix("model/") for key in keys], shown)


def _owner(key: str) -> str:
    """Return the name of the model's tensor that a checkpoint's key belongs to."""
    is_state = key.startswith("optimizer/")
    return d.split_optimizer_key(key)[1] if is_state else key.partition("/")[2]


def looks_like(ours: Mapping[str, int], theirs: Mapping[str, int]) -> str:
    """Return a clause on the kind of fault that would give these differing checksums.

    Both sets are from after one step that began alike, and at least one checksum must differ.
    """
    keys = checksums.differing(ours, theirs)
    if len({*map(_owner, keys)}) > 1:
        return (
            "many tensors changed at once, as after a fault in the forward or backward pass, "
            "another batch, or kernels that round otherwise"
        )
    owner = _owner(keys[0])
    moments = [key for key in keys if key.startswith("optimizer/")]
    bit = checksums.flipped_bit(ours[keys[0]], theirs[keys[0]]) if len(keys) == 1 else None
    if bit is not None:
        return f"bit {bit} of one value of {named(keys)} flipped, as in faulty memory"
    if not moments:
        return f"{owner} alone changed, by an edit or through a fault in its gradient"
    kept = [key for key in ours if _owner(key) == owner and key.startswith("optimizer/")]
    if len(moments) == 1 and sum(not key.endswith("/step") for key in kept) > 1:
        field = d.split_optimizer_key(moments[0])[2]
        return (
            f"a fault in the optimizer's {field} for {owner}, or a very small one in its gradient"
        )
    return f"a fault in the gradient of {owner} alone, or in its momentum"
