"""Answers whether a run was fed some samples, and says what that answer is worth."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Literal, NamedTuple

from msgspec import field

from polstore.access.finding import matchers, texts
from polstore.access.finding.matchers import Hit, Matcher
from polstore.access.finding.scan import Scan, Sighting
from polstore.auditor.data import fitting
from polstore.brought import Brought
from polstore.errors import Inconclusive, UsageError
from polstore.files.datasets import sources
from polstore.files.datasets.records import Records
from polstore.judge import memory, rehearing, tables
from polstore.options import Grade, Options
from polstore.overview.work import takes_tokens
from polstore.proof import trainers as t
from polstore.proof.data import LocalRows
from polstore.proof.reader import Proof, WithheldBatches
from polstore.replay.notes import Fields
from polstore.rerun import inputs
from polstore.rerun.script import Script, batches_of
from polstore.rerun.setup import Grounds
from polstore.store.backends.interface import Progress

Answer = Literal["yes", "no", "cannot tell"]
# The most places that are listed for one sample. Its steps are all listed.
_PLACES = 100
# What a no is worth, by the assurance at which this user has verified the proof.
_WORTH: dict[Grade | None, str] = {
    None: "You have not verified this proof, so a no is only the prover's word. Run `polstore "
    "verify` first.",
    "replayable": "You verified this proof as `replayable`, so a no is worth little: the weights "
    "may have been trained elsewhere, on anything.",
    "bound": "You verified this proof as `bound`, so a no holds unless it was in a few intervals "
    "that your audit did not replay.",
    "complete": "You verified this proof as `complete`, so a no holds for every step.",
}


class Wanted(NamedTuple):
    """The samples to look for: a `file` of them, or some `texts`.

    With a `tokenizer` the file is read as text, and `column` says which of its columns.
    """

    file: str | None
    texts: Sequence[str]
    tokenizer: str | None
    column: str | None


class Place(Fields, kw_only=True):
    """Where a run was fed a sample. `row` is the row in the batch.

    Steps count from 1, and rows from 0. `dataset_row` is None if the batch names no dataset's rows.
    """

    step: int
    rank: int
    row: int
    dataset_row: int | None


class Sample(Fields, kw_only=True):
    """A sample that the run saw: whole if it is `found`, and otherwise in part.

    `index` is its position among the wanted samples, and `share` is how much of it the run saw.
    """

    index: int
    found: bool
    share: float
    steps: list[int]
    places: list[Place]


class Finding(Fields, kw_only=True):
    """The result of `polstore find`.

    Of the `samples` that were looked for, `found` counts those that the run was fed, and `share` is
    their fraction. `seen` also lists those seen in part. `limits` says what a no is worth.
    """

    answer: Answer
    words: str
    samples: int = 0
    found: int = 0
    share: float = 0.0
    seen: list[Sample] = field(default_factory=list)
    assurance: Grade | None = None
    limits: list[str] = field(default_factory=list)

    @property
    def exit_code(self) -> int:
        return {"yes": 0, "no": 1, "cannot tell": 3}[self.answer]


def _matcher(proof: Proof, wanted: Wanted) -> tuple[Matcher, str]:
    """Return a matcher for the wanted samples, and what a message calls them, such as "rows"."""
    if bool(wanted.file) == bool(wanted.texts):
        raise UsageError("say what to look for: give either FILE or --text.")
    if not wanted.tokenizer:
        if wanted.texts or wanted.column or Path(wanted.file or "").suffix.lower() == ".txt":
            raise UsageError("text needs the run's --tokenizer: a model's folder or name.")
        loaded = sources.load(wanted.file or "")
        return matchers.of_rows(loaded, takes_tokens=takes_tokens(proof)), "rows"
    given = [*wanted.texts]
    what = "texts"
    if wanted.file:
        given, what = texts.read(Path(wanted.file).expanduser(), wanted.column)
    stripped = [text.strip() for text in given]
    if not any(stripped):
        raise UsageError("there is no text to look for.")
    encode = texts.tokenizer(wanted.tokenizer)
    # Inside a longer text, the first word has a space before it.
    after_a_space = [f" {text}" if text else "" for text in stripped]
    pairs = zip(encode(stripped), encode(after_a_space), strict=True)
    spellings = [[bare] if bare == spaced else [bare, spaced] for bare, spaced in pairs]
    return matchers.Passages(spellings, loose_ends=True), what


def _covered(hits: Iterable[Hit]) -> float:
    """Return the share of a sample that the hits cover together."""
    share = reached = 0.0
    for begin, end in sorted({(hit.begin, hit.end) for hit in hits}):
        share += max(end - max(begin, reached), 0)
        reached = max(reached, end)
    return round(share, 6)


def _samples(sightings: Iterable[Sighting]) -> list[Sample]:
    """Return one `Sample` for each sample that was sighted, in the order of their indices."""
    by_sample = defaultdict[int, list[Sighting]](list)
    for each in sightings:
        by_sample[each.hit.sample].append(each)
    found = []
    for index, own in sorted(by_sample.items()):
        places = {(each.step, each.rank, each.hit.row): each.dataset_row for each in own}
        listed = [
            Place(step=step, rank=rank, row=row, dataset_row=places[step, rank, row])
            for step, rank, row in sorted(places)[:_PLACES]
        ]
        hits = [each.hit for each in own]
        # Two spellings of a text differ by a token or so, and their pieces may then not quite meet.
        is_pieced = _covered(hit for hit in hits if hit.is_cut) > 0.95
        is_whole = is_pieced or any(hit.is_whole for hit in hits)
        share = _covered(hits)
        steps = sorted({step for step, _, _ in places})
        found.append(Sample(index=index, found=is_whole, share=share, steps=steps, places=listed))
    return found


def _of_a_trainer(proof: Proof, trainer: t.Trainer, wanted: Wanted) -> Finding:
    """Return "cannot tell" for a trainer, which logs no batches, with the inputs to search."""
    words = "A trainer under `polstore run` logs no batches, so search your copy of its inputs: "
    words += f"{', '.join(each.path for each in trainer.inputs) or 'it has none'}."
    if wanted.file:
        ours = {*inputs.read(wanted.file).listing.files.values()}
        for each in trainer.inputs:
            if ours <= {*proof.store.document(each.listing, t.Listing).files.values()}:
                words += f" {wanted.file} is itself in {each.path}, which the trainer could read."
    return Finding(answer="cannot tell", words=words)


def _doubt(proof: Proof, scan: Scan, matcher: Matcher, script: Script | None) -> str | None:
    """Return why the scan may have missed samples, or None if it searched everything."""
    unread = f"{scan.unread:,} of {scan.batches:,} batches could not be searched"
    if isinstance(scan.obstacle, WithheldBatches):
        return f"{unread}: the prover withheld the data. Give your own copy with --data."
    if scan.obstacle and proof.script and script is None:
        return f"{unread}: only the run's script can make them. Add --rerun and its --input."
    if scan.obstacle:
        return f"{unread}: {scan.obstacle}"
    if script is not None and any(map(script.other_batch, range(proof.intervals))):
        return "The script gives other batches here than the prover had."
    if not matcher.could_match:
        return "No batch has rows of the samples' type and size. Prepare them as the run did."
    return None


def _limits(proof: Proof, grade: Grade | None) -> list[str]:
    """Return the caveats of an answer that some samples were not found."""
    found = [
        _WORTH[grade],
        "Only the same values are found. A sample that was reworded, tokenized otherwise, "
        "normalised or augmented before a step got it is not.",
        "Nothing shows what a base model was trained on.",
    ]
    if parent := proof.header.parent:
        found.append(f"The run continues {parent}, which was not searched.")
    return found


def _own_rows(proof: Proof, brought: Brought) -> LocalRows | None:
    """Return the auditor's own copy of the dataset, or None if they brought none."""
    if isinstance(brought.data, Records):
        return tables.rows_of(brought.data, fitting.fit(brought.data, proof))
    return tables.rows_of(brought.data, tables.TableReading()) if brought.data else None


def find(proof: Proof, wanted: Wanted, asked: Options, progress: Progress) -> Finding:
    """Search all that the run was fed for the wanted samples.

    Of the options in `asked`, only the auditor's data and those for a rerun are used.
    """
    if proof.trainer:
        return _of_a_trainer(proof, proof.trainer, wanted)
    matcher, what = _matcher(proof, wanted)
    brought = Brought(asked)
    script = None
    if not (proof.recipe and proof.has_logs):
        return Finding(answer="cannot tell", words="The proof logs no steps.")
    with ExitStack() as stack:
        stack.callback(proof.store.stop_prefetching)
        if proof.started and asked.rerun:
            rehearing.require_sealed(proof, proof.started)
            grounds = stack.enter_context(Grounds(proof.store, ()))
            try:
                given = rehearing.agreed(proof, proof.started, asked, brought, grounds)
            except Inconclusive as obstacle:
                return Finding(answer="cannot tell", words=f"The script cannot run: {obstacle}")
            script = stack.enter_context(Script(given.setup, given.seed, proof))
        own = _own_rows(proof, brought)
        scan = Scan(proof, matcher, batches_of(proof, own, script), own, progress)
        seen = _samples(scan)
    found = sum(each.found for each in seen)
    doubt = _doubt(proof, scan, matcher, script)
    words = f"The run was fed {found:,} of {matcher.count:,} {what} ({found / matcher.count:.1%})."
    if partly := len(seen) - found:
        words += f" It saw parts of {partly:,} more."
    if doubt and not found:
        words = doubt
    elif scan.unread:
        words += f" There may be more. {doubt}"
    verified = memory.recall(proof.root, Options(intervals=1), None)
    grade = verified.grade if verified else None
    answer: Answer
    if found:
        answer = "yes"
    elif doubt:
        answer = "cannot tell"
    else:
        answer = "no"
    return Finding(
        answer=answer,
        words=words,
        samples=matcher.count,
        found=found,
        share=found / matcher.count,
        seen=seen,
        assurance=grade,
        limits=_limits(proof, grade) if found < matcher.count else [],
    )
