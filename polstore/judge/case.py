"""What the first checks of an audit hand on to the decoder and to the replays."""

from typing import NamedTuple

from polstore.brought import Brought
from polstore.judge.description.recipe import Fixed
from polstore.judge.finders import Finders
from polstore.judge.survey import Survey
from polstore.judge.tables import TableReading
from polstore.options import Options
from polstore.proof.batches import Batches
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof
from polstore.rerun.script import Script, batches_of


class Case(NamedTuple):
    """A proof whose `signed` recipe has been accepted, and what the auditor has to check it with.

    `own` is the auditor's dataset, read as `table_reading` says. `script` is the prover's script,
    if the auditor runs it, and `source_bits` is the length of that script's description.
    """

    proof: Proof
    signed: Fixed
    survey: Survey
    asked: Options
    brought: Brought
    finders: Finders
    own: LocalRows | None
    table_reading: TableReading
    script: Script | None
    source_bits: int

    def batches(self) -> Batches:
        """Return a new reader of the batches, from the store, the dataset or the script."""
        return batches_of(self.proof, self.own, self.script)
