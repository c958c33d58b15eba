"""Has the runs of an audit replayed, in this process or on a Ray cluster."""

from collections.abc import Generator

from polstore.auditor.intervals.checker import Checker, Terms
from polstore.auditor.options import Options
from polstore.auditor.report.fields import Interval
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof


def execute(
    proof: Proof,
    options: Options,
    own: LocalRows | None,
    terms: Terms,
    work: list[list[int]],
) -> Generator[Interval, None, None]:
    if options.ray:
        from polstore.auditor.intervals import cluster

        yield from cluster.execute(proof, options, terms, work)
        return
    checker = Checker(proof, options, own, terms)
    order = [(index, index == run[0]) for run in work for index in run]
    checker.prefetch(order[0][0], with_start=True)
    for position, (index, fresh) in enumerate(order):
        for upcoming, with_start in order[position + 1 : position + 2]:
            checker.prefetch(upcoming, with_start=with_start)
        yield from checker.check_run([index], fresh=fresh)
