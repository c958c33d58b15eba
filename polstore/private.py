"""Checks for the names that we use of other libraries, and that those do not promise to keep."""

from functools import reduce
from importlib.metadata import version
from typing import Any

from polstore.errors import UsageError


def lacking(package: str, name: str) -> UsageError:
    return UsageError(
        f"polstore needs {name} of {package}, which version {version(package)} does not "
        f"have. Upgrade polstore, or install another version of {package}."
    )


def find(owner: object, package: str, name: str) -> Any:
    """What that name is. It may be a dotted path from `owner`, which is a part of `package`."""
    try:
        return reduce(getattr, name.split("."), owner)
    except AttributeError:
        raise lacking(package, name) from None


def require(owner: object, package: str, *names: str) -> None:
    for name in names:
        find(owner, package, name)
