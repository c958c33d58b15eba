"""What the judge asks others to search for. Each answer is plain data, and is checked.

A wrong answer can make an audit inconclusive or lower its grade, and can do no more.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from polstore.files.datasets.records import Records
from polstore.judge.description.columns import Columns, Table
from polstore.judge.description.reading import Description, Parts
from polstore.judge.description.recipe import Fixed
from polstore.judge.description.tensors import Origin, Shelf
from polstore.judge.model import Match, Published
from polstore.judge.tables import TableReading
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.standard import examination
from polstore.store.arrays import Array
from polstore.store.objects import Store

Shelves = Mapping[Origin, Shelf]


class Finders(NamedTuple):
    """The untrusted searches that an audit is given."""

    # Which checkpoint a model file is.
    model: Callable[[Published], Match]
    # How a table was read for training.
    table: Callable[[Records, Proof], TableReading]
    # How many checkpoints before its last one a parent had those first weights.
    parents_checkpoint: Callable[[Mapping[str, Array], Proof], int]
    # The descriptions: of the recipe, of the start, of the steps, and of one interval's last bits.
    recipe: Callable[[Fixed, Store, Shelves, Parts], Description]
    start: Callable[[Fixed, list[object], Mapping[str, Array], Store, Shelves, Parts], Description]
    steps: Callable[[Fixed, Table, Mapping[int, Callable[[], d.Log]], Batches, Parts], Description]
    patch: Callable[[int, Columns, Columns], bytes]
    standard: examination.Finders
