"""Looks up private names of other libraries, with a clear error if a version lacks one."""

from functools import reduce
from importlib.metadata import version
from typing import Any

from polstore.errors import UsageError


def lacking(package: str, name: str) -> UsageError:
    """Return the error which says that the installed version of `package` lacks `name`."""
    return UsageError(
        f"polstore needs {name} of {package}, which version {version(package)} does not "
        f"have. Upgrade polstore, or install another version of {package}."
    )


def find(owner: object, package: str, name: str) -> Any:
    """Return the attribute at the dotted path `name` from `owner`, which is part of `package`."""
    try:
        return reduce(getattr, name.split("."), owner)
    except AttributeError:
        raise lacking(package, name) from None


def require(owner: object, package: str, *names: str) -> None:
    """Raise UsageError unless `owner`, which is part of `package`, has all those attributes."""
    for name in names:
        find(owner, package, name)
