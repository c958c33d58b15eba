"""Adds a trainer's checkpoints to its proof. A failure loses that one checkpoint, and no more."""

import time
from contextlib import suppress

from polstore.files.checkpoints import saved
from polstore.ledger import keys
from polstore.proof import documents as d
from polstore.proof import trainers as t
from polstore.proof.reader import Proof
from polstore.proof.writer import Writer, appended, open_destination
from polstore.prover.command.describing import Described, Settings
from polstore.prover.command.watching import Whole
from polstore.rerun.places import Disk
from polstore.store.arrays import chunk_bytes_for
from polstore.store.encryption import RunKey


class Keeper:
    """Writes a trainer's checkpoints into a new proof, or after those of the `earlier` one.

    `root` is the run's newest, and None until something is stored.
    """

    def __init__(self, settings: Settings, described: Described, earlier: Proof | None) -> None:
        self._settings = settings
        self._described = described
        self._disk = Disk(described.trainer.folder)
        self._writer: Writer | None = None
        self._since = time.time()
        self.root = earlier.root if earlier else None
        self._header = earlier.header if earlier else None
        self._tip = earlier.tip if earlier else None
        self._count = earlier.intervals if earlier else 0
        new_key = RunKey.generate() if settings.encrypt else None
        self._key = earlier.store.run_key if earlier else new_key
        # The positions of the stored checkpoints that the trainer still has, by their paths.
        self._on_disk: dict[str, int] = {}
        if earlier:
            for position, link in enumerate(earlier.links[1:], 1):
                each = earlier.saved(link)
                self._on_disk = {p: at for p, at in self._on_disk.items() if at not in each.gone}
                self._on_disk[each.path or ""] = position

    @property
    def step(self) -> int | None:
        """The step of the last stored checkpoint, or None if there is none."""
        return self._tip.links[-1].step if self._tip else None

    def _open(self, first: Whole | None) -> Writer:
        """Return the writer, and open it if need be. A new proof gets its chunk size from the
        `first` checkpoint."""
        if self._writer:
            return self._writer
        if self._header is None:
            assert first is not None
            # About a third of a checkpoint is the model.
            size = chunk_bytes_for(sum(raw.nbytes for raw in first.files.tensors.values()) // 3)
            self._header = d.Header(self._settings.name, keys.signer(), size)
        store = open_destination(self._settings.store).under(self._key)
        self._writer = writer = Writer(store, self._header, self._tip)
        if writer.tip is None:
            for local in self._described.inputs:
                store.put_document(local.listing)
            header = store.put_document(self._header)
            trainer = store.put_document(self._described.trainer)
            start = d.Link(0, store.put_document(d.Checkpoint({})))
            source = store.put_document(t.Source({}))
            writer.tip = d.Tip(t.FORMAT, header, (start,), trainer=trainer, source=source)
        return writer

    def _commit(self, writer: Writer, source: t.Source, *, final: bool) -> None:
        self.root = writer.commit(source=writer.store.put_document(source), final=final)
        self._tip = writer.tip

    def add(self, whole: Whole, source: t.Source, machine: t.Machine, launch: int) -> None:
        """Store a checkpoint and sign the new root. If it is the trainer's outputs, the proof
        becomes final. `launch` counts the starts of the trainer before the one that saved it."""
        seen = whole.seen
        now = max(each.modified for each in whole.seen.stamps.values()) / 1e9
        gone = {
            path: at for path, at in self._on_disk.items() if not self._disk.here(path).exists()
        }
        try:
            writer = self._open(whole)
            arrays, files = saved.take_apart(whole.files, writer.arrays)
            about = t.Saved(
                files,
                writer.store.put_document(machine),
                seen.path,
                seen.number,
                launch,
                round(min(max(now - self._since, 0.0), 1e9), 2),
                tuple(sorted(gone.values())),
            )
            assert writer.tip is not None
            state = writer.store.put_document(d.Checkpoint(arrays, saved=about))
            step = about.step_after(writer.tip.links[-1].step)
            writer.tip = appended(writer.store, writer.tip, d.Link(step, state))
            self._commit(writer, source, final=about.is_outputs)
        except BaseException:
            self.close()
            raise
        self._count += 1
        self._since = max(now, self._since)
        self._on_disk = {path: at for path, at in self._on_disk.items() if path not in gone}
        self._on_disk[seen.path or ""] = self._count

    def finish(self, source: t.Source) -> None:
        """Make the proof final, for a trainer that has no outputs."""
        if self._tip:
            self._commit(self._open(None), source, final=True)

    def close(self) -> None:
        writer = self._writer
        self._writer = None
        if writer:
            with suppress(Exception):
                writer.close()
