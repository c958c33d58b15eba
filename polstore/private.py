"""Checks for the names that we use of other libraries, and that those do not promise to keep."""

from functools import reduce
from importlib.metadata import version

from polstore.errors import UsageError


def require(owner: object, package: str, *names: str) -> None:
    """Each name may be a dotted path from `owner`."""
    for name in names:
        try:
            reduce(getattr, name.split("."), owner)
        except AttributeError:
            raise UsageError(
                f"polstore needs {name} of {package}, which version {version(package)} does not "
                f"have. Upgrade polstore, or install another version of {package}."
            ) from None
