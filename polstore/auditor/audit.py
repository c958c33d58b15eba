"""An audit: the judge hears the proof with our finders, and its ruling is put into words."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from functools import wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

from polstore.auditor import cluster, diagnosis, lineage, locating
from polstore.auditor.data import fitting, mismatch
from polstore.auditor.model.search import Search
from polstore.auditor.report import claims, differences, remedies
from polstore.auditor.report.fields import Report
from polstore.auditor.standard import draws, methods
from polstore.brought import Brought
from polstore.errors import Inconclusive, Rejected, first_line
from polstore.files.datasets.records import Records
from polstore.freedom import encoder
from polstore.judge.description.reading import undescribed
from polstore.judge.evidence import Evidence
from polstore.judge.finders import Finders
from polstore.judge.hearing import Court, Hearing
from polstore.judge.verdict import rule
from polstore.ledger import attestations
from polstore.options import Options
from polstore.overview import sections, work
from polstore.proof import challenge
from polstore.proof.batches import NotOwn
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof, Withheld, WithheldBatches
from polstore.recipe.kernels import devices
from polstore.rerun.script import batches_of
from polstore.rerun.setup import Grounds
from polstore.standard import examination
from polstore.store.arrays import Array
from polstore.store.backends.interface import Progress
from polstore.store.objects import Store

P = ParamSpec("P")
T = TypeVar("T")


def _parents_checkpoint(first: Mapping[str, Array], parent: Proof) -> int:
    """Return how many checkpoints before its last one `parent` had weights of `first`, or 0.

    A run may go on from an earlier checkpoint of its parent, such as the best one.
    """
    last = {*parent.checkpoint(parent.links[-1]).arrays.values()}
    start = {*parent.checkpoint(parent.links[0]).arrays.values()}
    absent = {array for key, array in first.items() if key.startswith("model/")} - last - start
    for back, link in enumerate(reversed(parent.links[1:-1]), 1):
        if absent and link.kept and absent & {*parent.checkpoint(link).model().values()}:
            return back
    return 0


def _unless_it_fails(encode: Callable[P, T]) -> Callable[P, T]:
    """Wrap an encoder so that its own errors make the audit inconclusive.

    An encoder works on a hostile proof, and a fault in it must still end in a verdict.
    """

    @wraps(encode)
    def attempt(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return encode(*args, **kwargs)
        except (ValueError, LookupError, TypeError, ArithmeticError, StopIteration) as error:
            raise undescribed(f"the proof ({first_line(error)})") from error

    return attempt


FINDERS = Finders(
    model=lambda published: Search(published).run(),
    table=fitting.fit,
    parents_checkpoint=_parents_checkpoint,
    recipe=_unless_it_fails(encoder.of_recipe),
    start=_unless_it_fails(encoder.of_start),
    steps=_unless_it_fails(encoder.of_steps),
    patch=encoder.patch,
    standard=examination.Finders(methods.propose, draws.find),
)


def _write_challenge(store: Store, e: Evidence, asked: Options) -> int:
    """Write the --challenge file, if one was asked for and the prover has something to add.

    Return the number of legs, or stretches of an interval, in which it asks for waypoints.
    """
    lacking = {
        each.index: cause for each, cause in remedies.misses(e) if isinstance(cause, Withheld)
    }
    legs = [] if asked.exact else [leg for each in e.replayed for leg in each.notes.too_long]
    if not (asked.challenge and (lacking or legs)):
        return 0
    proof = Proof(store, e.root)
    checkpoints = []
    for index, cause in lacking.items():
        if not isinstance(cause, WithheldBatches):
            checkpoints += [at for at in (index, index + 1) if not proof.links[at].kept]
    batches = [] if proof.header.keep_data or asked.data else list(lacking)
    challenge.write(asked.challenge, e.root, batches, checkpoints, legs)
    return len(legs)


def _describe(report: Report, hearing: Hearing, asked: Options) -> None:
    """Add the proof's work to the report, and with --html its overview.

    A trainer's proof is described only up to the checkpoint at which the audit ended.
    """
    proof = hearing.proof
    if proof.trainer and report.intervals_total:
        proof = proof.up_to(report.intervals_total)
    passed = [each.index for each in report.intervals if each.verdict == "verified"]
    report.work = sections.unless_malformed(lambda: work.of(proof, passed), None)
    if report.work:
        report.explanations["work"] = report.work.in_sentences()
    if asked.html:
        report.overview = sections.unless_malformed(lambda: sections.of(proof), None)


def _digests(brought: Brought, hearing: Hearing, asked: Options) -> dict[str, str]:
    """Return the digests of the auditor's bases, data and inputs, by their labels on the page."""
    found = {}
    for given, base in brought.bases.items():
        for name, digest in attestations.digests(base.paths).items():
            label = given if Path(given).name == name else f"{given}, {name}"
            found[f"Base {label}"] = f"SHA-256 {digest}"
    if hearing.own:
        found[f"Data {asked.data}"] = f"BLAKE3 of its rows {hearing.own.digest}"
    for each in brought.inputs:
        found[f"Input {each.given}"] = f"BLAKE3 of its files {each.digest}"
    return found


def _explain_other_data(report: Report, brought: Brought, proof: Proof, own: LocalRows) -> None:
    """Add to the report's reason why the auditor's rows may differ from those of the run."""
    if isinstance(brought.data, Records) and brought.data.texts:
        report.reason += (
            f" Your table's {', '.join(brought.data.texts[:5])} holds text, and was left out: "
            "numbering its words in sorted order did not give the run's values. Replace them "
            "with the numbers that training used."
        )
    with suppress(Inconclusive, Rejected):
        report.reason = f"{report.reason} {mismatch.explain(proof, own.columns)}".strip()


def run(store: Store, root: str, asked: Options, progress: Progress) -> Report:
    """Open the auditor's files, audit the proof with that root, and return the report."""
    brought = Brought(asked)
    files = {}
    if brought.model and (asked.attest or asked.html):
        files = attestations.digests(brought.model.published)
    if not asked.ray:
        devices.choose(asked.device, "cpu")
    with Grounds(store, brought.model.paths if brought.model else ()) as grounds:
        court = Court(
            store, brought, FINDERS, progress, grounds, cluster.execute if asked.ray else None
        )
        hearing = Hearing(court, root, asked)
        evidence = hearing.run()
        cause = diagnosis.of(hearing.rehearing, progress) if hearing.rehearing else ""
        if hearing.script is not None:
            cause = diagnosis.of_script(hearing.script, remedies.leading_cause(evidence))
        if evidence.replayed and not evidence.source:
            batches = batches_of(hearing.proof, hearing.own, hearing.script)
            with nullcontext() if hearing.script is None else hearing.script:
                evidence = locating.annotate(hearing.proof, evidence, batches, asked, progress)
    ruling = rule(evidence, asked)
    share = None
    if evidence.counted:
        with suppress(Inconclusive, Rejected):  # An ancestor that is remembered may be gone by now.
            share = lineage.own_share(hearing.proof, evidence)
    hint = None
    if evidence.model and brought.model and brought.model.is_folder:
        hint = hearing.proof.hint
    report = claims.report(evidence, ruling, asked, brought.model, share, hint)
    report.model_files = files
    report.reason = f"{report.reason} {cause}".strip()
    if not evidence.source:
        differences.add_to(report, locating.differing(evidence))
    if evidence.recipe or evidence.source:
        progress("Counting the work", 0, 0)
        _describe(report, hearing, asked)
    if asked.html:
        report.compared = _digests(brought, hearing, asked)
    if ruling.verdict != "rejected":
        legs = _write_challenge(store, remedies.first_to_fail(evidence), asked)
        if legs:
            asking = f"{asked.challenge} asks for waypoints in {legs} stretches of steps."
            report.explanations["challenge"] = f"{asking} {remedies.sending(asked)}"
    if hearing.own and isinstance(remedies.leading_cause(evidence), NotOwn):
        _explain_other_data(report, brought, hearing.proof, hearing.own)
    return report
