"""Tells a binary file whose line ends git has converted from one that is damaged.

That cannot be undone, since the file's own CRLFs and git's look alike. The answer only ever turns
damage into absence, which whoever holds a store could also bring about by removing the file.
"""

from polstore.errors import Missing

# This much of a file's beginning is looked at.
SAMPLE = 1 << 20


def became_crlf(sample: bytes, *, has_grown: bool = False) -> bool:
    """Return whether a binary file's LFs were turned into CRLFs, judging by its beginning.

    In binary data one LF in 256 follows a CR, so three out of three is no accident. One is enough
    if the file `has_grown`.
    """
    return sample.count(b"\r\n") == sample.count(b"\n") >= (1 if has_grown else 3)


def became_lf(sample: bytes, size: int, lost: int) -> bool:
    """Return whether a binary file of `size` may have `lost` its bytes as CRLFs became LFs.

    The caller checks that the file still has its ending. Git leaves a CRLF only where two CRs
    stood, so hardly any remain.
    """
    return 0 < lost <= 8 + size // 4096 and sample.count(b"\r\n") <= len(sample) >> 19


def converted(key: str, location: str) -> Missing:
    """Return the error for a file whose line ends were converted."""
    return Missing(
        f"{key} in {location} has had its line ends converted, as git does to what it takes for "
        "text. Put a .gitattributes with `* -text` into the original store's folder, and commit "
        "that store again with `git add --renormalize`."
    )
