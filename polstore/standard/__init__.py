"""Standard recipes: training with a model, a start and a loss from the auditor's own libraries.

The judge trusts this package. A proof's hint is hostile input to it.
"""

from polstore.errors import Damaged, Inconclusive, Missing, Rejected
from polstore.proof.reader import Withheld


class Departs(Inconclusive):
    """The run is not shown to be a standard one. The message says where, as a clause."""


def is_in_the_store(error: Inconclusive | Rejected) -> bool:
    """Whether the error is a damaged or lost object, and so says nothing about the recipe."""
    return isinstance(error, Damaged | Missing) and not isinstance(error, Withheld)
