"""Standard recipes: training with a model, a start and a loss from the auditor's own libraries.

The judge trusts this package. A proof's hint is hostile input to it.
"""

from polstore.errors import Inconclusive


class Departs(Inconclusive):
    """The run is not shown to be a standard one. The message says where, as a clause."""
