"""The checkpoints that a trainer saves in a sandbox."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from polstore.files.checkpoints.anatomy import Torn
from polstore.files.checkpoints.saved import Files
from polstore.proof import trainers as t
from polstore.rerun import handover
from polstore.rerun.pausing import Pauser
from polstore.rerun.places import Sighting, Stamp
from polstore.rerun.stage import Stage, Stopped
from polstore.store.arrays import Raw

# A checkpoint that has not changed for this many seconds is as it will stay.
_SETTLED = 5.0


class Offer(NamedTuple):
    """A checkpoint that the rerun saved."""

    path: str | None
    files: Files


class Saving(Stage):
    """A running trainer that is paused whenever it has saved something, until the auditor has
    looked at that."""

    def _before_start(self) -> None:
        self._pauser = Pauser()
        self.callback(self._pauser.close)
        self._waiting: str | None = None
        self._disk.entering = self._pauser.watch
        self._before = self._in_place()
        # A checkpoint that the trainer was given must never pass for one that it made.
        given = self._on_disk()
        self._highest_given = max((n for n in given if n is not None), default=-1)
        self._given = self._stamps_of(given.get(self._highest_given, []))
        # Whether it has saved that one again, and so did not go on from it.
        self.has_started_over = False

    def _after_start(self) -> None:
        self._pauser.hold(self._warden.group)

    def _let_it_run(self) -> None:
        self._pauser.go_on()

    def _on_disk(self) -> dict[int | None, list[str]]:
        """Return the paths that fit the job's pattern now, by their numbers."""
        return self._disk.matches(self._pattern) if self._pattern else {}

    def _held(self, seen: Sighting, *, is_final: bool) -> Offer | None:
        """Open a checkpoint's files, or return None if they are not whole yet.

        If it `is_final`, they will not change any more. Broken files then raise `Stopped`, unless
        the trainer failed or was ended.
        """
        try:
            files, is_being_written = self._disk.hold(seen)
            # The kernel reports that a file is closed a moment before it is.
            for pause in (0.001, 0.01, 0.1):
                if is_final or not is_being_written:
                    break
                time.sleep(pause)
                files, is_being_written = self._disk.hold(seen)
        except Torn as error:
            if is_final and not (self._warden.code or self._warden.cause):
                raise Stopped(f"what the rerun saved cannot be used: {error}") from None
            return None
        return Offer(seen.path, files) if is_final or not is_being_written else None

    def _stamps_of(self, paths: list[str]) -> set[Stamp]:
        return {*self._disk.checkpoint(paths, None).stamps.values()} if paths else set()

    def _numbered(self, wanted: t.Saved, pattern: str, number: int) -> Iterator[Offer]:
        """Yield the checkpoint with that `number` each time it is whole and has changed, until the
        trainer ends or the files have settled."""
        if number <= self._highest_given:
            raise Stopped("the proof's checkpoints are not in the order of their numbers.")
        tried = None
        last = None
        since = time.monotonic()
        for has_ended in self._looks(f"saving {wanted.path}"):
            found = self._disk.matches(pattern)
            seen = self._disk.checkpoint(found[number], number) if number in found else None
            later = sorted(n for n in found if n is not None and n > number)
            again = self._stamps_of(found.get(self._highest_given, []))
            self.has_started_over |= not again <= self._given
            if seen != last:
                last = seen
                since = time.monotonic()
            is_settled = bool(later or tried) and time.monotonic() - since > _SETTLED
            is_final = has_ended or is_settled
            if seen and seen != tried and (is_final or wanted.files.keys() <= seen.paths.keys()):
                offer = self._held(seen, is_final=is_final)
                if offer:
                    tried = seen
                    yield offer
            if is_final and tried:
                return
            if is_final and later and not seen:
                raise Stopped(
                    f"the rerun saved checkpoint {later[0]}, and none numbered {number} was seen. "
                    "A trainer that saves by the clock cannot be audited."
                )

    def _in_place(self) -> Sighting | None:
        """Return the checkpoint that is there now, if the pattern has no {step}."""
        paths = self._on_disk().get(None)
        return self._disk.checkpoint(paths, None) if paths else None

    def _overwritten(self, wanted: t.Saved, *, has_ended: bool) -> Offer | None:
        """Return the checkpoint of a pattern without {step}, if it has been saved anew and is
        whole."""
        seen = self._in_place()
        if not seen or seen == self._before:
            return None
        if not has_ended and not wanted.files.keys() <= seen.paths.keys():
            return None
        if offer := self._held(seen, is_final=has_ended):
            self._before = seen
        return offer

    def _next_request(self) -> handover.Request | None:
        """Answer the last message, and return the next one if it comes from `polstore commit`. The
        trainer that sent it waits until the next call."""
        if self._waiting:
            self._desk.answer(self._waiting, handover.Answer())
        self._waiting, message = next(self._desk.waiting(), (None, None))
        return message if isinstance(message, handover.Request) else None

    def _handed_over(self, number: int | None) -> Offer | None:
        """Return the next checkpoint from `polstore commit`, if it has that number and is whole."""
        request = self._next_request()
        if request is None or request.step != number:
            return None
        path = self._disk.relative(request.path.removeprefix(str(self._root)))
        with suppress(Torn):
            return Offer(path, self._disk.hold(self._disk.checkpoint([path], request.step))[0])
        return None

    def _unnumbered(self, wanted: t.Saved) -> Iterator[Offer]:
        """Yield each checkpoint that the trainer overwrites or hands over, for a limited time. The
        prover may have missed some, so the wanted one need not be the next."""
        offered = 0
        deadline = 0.0
        for has_ended in self._looks(f"saving {wanted.path}"):
            if self._pattern:
                offer = self._overwritten(wanted, has_ended=has_ended)
            else:
                offer = self._handed_over(wanted.number)
            if offer:
                yield offer
                offered += 1
                deadline = deadline or time.monotonic() + 4 * wanted.seconds + 1
            if offered and (has_ended or (offered > 2 and time.monotonic() > deadline)):
                return

    def _outputs(self) -> Iterator[Offer]:
        """Yield the trainer's outputs, once it has ended without an error."""
        self._disk.entering = lambda folder: None
        for has_ended in self._looks("saving its outputs"):
            self._next_request()
            if has_ended and not (self._warden.code or self._warden.cause):
                seen = self._disk.outputs(self._setup.job.outputs, self._pattern, self._seed)
                if offer := self._held(seen, is_final=True):
                    yield offer
                    return

    def offers(self, wanted: t.Saved) -> Iterator[Offer]:
        """Runs on, and yields what could be the wanted checkpoint. The trainer is held meanwhile.

        Raises `Stopped` if there is nothing.
        """
        if wanted.is_outputs:
            return self._outputs()
        if self._pattern and wanted.number is not None:
            return self._numbered(wanted, self._pattern, wanted.number)
        return self._unnumbered(wanted)

    def earlier(self, number: int | None) -> dict[str, Raw]:
        """Return by path the files of the checkpoints before `number` that the trainer still
        has."""
        files: dict[str, Raw] = {}
        for own, paths in self._on_disk().items():
            if own is not None and number is not None and own < number:
                with suppress(Torn):
                    files |= self._disk.hold(self._disk.checkpoint(paths, own))[0].by_path
        return files
