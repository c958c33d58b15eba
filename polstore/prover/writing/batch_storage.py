"""Stores the batches that were fed, or finds that they are a dataset's rows or a loader's."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from polstore import limits
from polstore.proof import data, seeds, tokens
from polstore.proof import documents as d
from polstore.prover.loading.position import Rows
from polstore.prover.observe.live import LiveFeed, LivePass
from polstore.prover.writing.loaded import Recognizer, Spool
from polstore.recipe.state.tensors import layout_of, to_raw
from polstore.store.arrays import Array
from polstore.store.objects import Piece, Store, digest_pieces


class BatchStorage:
    """Stores what each pass was fed, and sets the pass's `batch` to the document for it.

    The data goes to `hidden`, which is the public store unless the data is withheld. What a script
    can make again only goes into a `spool`, if there is one.
    """

    def __init__(
        self, header: d.Header, rank: int, public: Store, hidden: Store, spool: Path | None
    ) -> None:
        self._header = header
        self._rank = rank
        self._public = public
        self._hidden = hidden
        # The datasets that batches were found in, by digest, and the documents that hold them.
        self.datasets: dict[str, str] = {}
        # Whether any batch came with a hint of where it lies in a dataset.
        self.offered = False
        # Where the rows after those of the last batch that was found lie.
        self._next: tuple[Rows, ...] = ()
        self._recognizer = Recognizer()
        self.spool = Spool(spool, rank)

    def sync_withheld(self) -> None:
        """Make the withheld data durable, if it has a store of its own."""
        if self._hidden is not self._public:
            self._hidden.sync()

    def _is_at(self, hint: Rows, table: bytes) -> bool:
        """Whether the rows with the digests in `table` come at the hinted place in the seeded
        order."""
        header = self._header
        whole = np.frombuffer(hint.rows.table, np.uint8).reshape(-1, 32)
        named = header.signer, header.nonce or 0, hint.rows.digest, len(whole)
        order = seeds.order(*named, hint.epoch, self._rank, header.ranks)
        return whole[order[hint.offset : hint.offset + len(table) // 32]].tobytes() == table

    def _source(self, hints: Sequence[Rows], table: bytes) -> d.Ordered | None:
        """Return where these rows lie in a dataset's seeded order, or None if no hint fits.

        A dataset is stored when a batch is first found in it.
        """
        candidates = (*self._next, *reversed(hints))
        hint = next((each for each in candidates if self._is_at(each, table)), None)
        if hint is None:
            return None
        rows = hint.rows
        if rows.digest not in self.datasets:
            dataset = data.make_dataset(rows.columns, rows.table, self._public, self._hidden)
            self.datasets[rows.digest] = self._public.put_document(dataset)
        # A loop may cut one batch into several passes.
        self._next = (hint._replace(offset=hint.offset + len(table) // 32),)
        return d.Ordered(list(self.datasets).index(rows.digest), hint.epoch, hint.offset)

    def _take_apart(self, each: LivePass | LiveFeed) -> tuple[d.Batch, Piece, Piece | None] | None:
        """Return the batch's document without its digests, its bytes, and its rows' digests if
        those must be published.

        Return None for a batch that a script can make again, whose `batch` is set here.
        """
        tensors = [tensor for tensor in each.inputs if tensor.dim() or isinstance(each, LiveFeed)]
        raws = [to_raw(tensor.contiguous()) for tensor in each.inputs]
        scalars = tuple(Array(r.dtype, (), bytes(r.whole())) for r in raws[len(tensors) :])
        batch = d.Batch("", (*map(layout_of, tensors),), scalars)
        columns = raws[: len(tensors)]
        batch = replace(batch, tokens=tokens.count(columns))
        if found := self._recognizer.find(each.hints, tensors):
            made, picks = found
            each.made = made
            if made.can_be_made_again:
                loaded = d.Loaded(made.loader, made.epoch, made.offset, picks)
                digest = data.loaded_digest(map(data.tensor_digest, columns))
                each.batch = replace(batch, digest=digest, loaded=loaded)
                self.spool.put(each, columns)
                return None
        hints = [hint for hint in each.hints if isinstance(hint, Rows)]
        self.offered |= bool(hints)
        has_rows = 0 < batch.rows <= limits.BATCH_BYTES // 32
        withheld = not self._header.keep_data
        table = data.row_digests(columns) if has_rows and (hints or withheld) else b""
        batch = replace(batch, source=self._source(hints, table) if table else None)
        needed = table and withheld and batch.source is None
        row_table = Piece(table, len(table), 1) if needed else None
        return batch, data.joined(columns), row_table

    def store(self, passes: Sequence[LivePass | LiveFeed]) -> None:
        """Store these passes' batches, set each one's `batch`, and let go of its tensors."""
        parts = {each: part for each in passes if (part := self._take_apart(each))}
        # Rows of a dataset are stored with that dataset, so such a batch only needs its digest.
        hashed = iter(digest_pieces(piece for batch, piece, _ in parts.values() if batch.source))
        stored = iter(self._hidden.put_chunks(p for b, p, _ in parts.values() if not b.source))
        tables = iter(self._public.put_chunks(table for _, _, table in parts.values() if table))
        for each, (batch, _, table) in parts.items():
            digest = next(hashed if batch.source else stored)
            each.batch = replace(batch, digest=digest, row_table=next(tables) if table else None)
        for each in passes:
            each.inputs = []
            each.hints = ()
