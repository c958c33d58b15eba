"""Asks a script in a sandbox for its first state, its constants and its batches.

It is told nothing of the proof but the types of the constants and the places of the batches, which
the judge has decoded. So it never sees a weight or a digest.
"""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack

from polstore.errors import Inconclusive, UsageError
from polstore.proof import data
from polstore.proof import documents as d
from polstore.proof.batches import Batches
from polstore.proof.reader import Proof
from polstore.rerun import handover, sandbox
from polstore.rerun.handover import Answer, Hello, Question, Ready
from polstore.rerun.setup import Setup
from polstore.rerun.stage import Stage, Stopped
from polstore.store.arrays import Array, Raw

# An interval may be replayed several times, so this much of its batches is kept.
_KEPT_BYTES = 1 << 30


class OtherBatch(Inconclusive):
    """The script's loader does not give the batch that the proof has there."""


def _in_memory(raw: Raw) -> Raw:
    """Return a copy of a tensor in memory, since the script could still change its file."""
    try:
        content = bytes(raw.whole())
    except UsageError as error:
        raise Stopped(f"what the script handed out cannot be used: {error}") from None
    return Raw.of(raw.dtype, raw.shape, content)


def _kinds(tensors: Iterable[Raw | d.Layout]) -> str:
    """Return the tensors' types and shapes, for a message."""
    return ", ".join(f"{each.dtype}{list(each.shape)}" for each in tensors)[:400] or "no tensor"


class _Answering(Stage):
    """One start of the script. Each of its ranks waits until it is asked something."""

    def _await(self, rank: int) -> tuple[str, Ready]:
        """Wait until that rank is ready for a question, and return its message and the message's
        name. Calls of `record` are told meanwhile that they are audited."""
        for _ in self._looks("calling polstore.record, or before its loader gave a batch"):
            for name, message in self._desk.waiting():
                if isinstance(message, Ready) and message.rank == rank:
                    return name, message
                if not isinstance(message, Ready):
                    self._desk.answer(name, Answer(is_audited=isinstance(message, Hello)))
        raise AssertionError("looking ends only by raising")

    def ask(self, rank: int, question: Question) -> list[Raw] | None:
        """Return the tensors with which that rank replies, or None if it has no reply."""
        self._desk.answer(self._await(rank)[0], Answer(question=question))
        if not self._await(rank)[1].has_reply:
            return None
        try:
            seen = self._disk.checkpoint([f"{sandbox.DESK}/{handover.reply_name(rank)}"], None)
            tensors = self._disk.hold(seen)[0].anatomies["checkpoint"].tensors
            return [tensors[str(position)] for position in range(len(tensors))]
        except (UsageError, KeyError) as error:
            raise Stopped(f"what the script handed out cannot be used: {error}") from None


class Script(ExitStack):
    """A prover's script in a sandbox, which can be asked for tensors.

    It is started at the first question, and again after `close`. `failure` is why it stopped, if it
    did, and every later question raises that.
    """

    def __init__(self, setup: Setup, seed: int, proof: Proof) -> None:
        super().__init__()
        self.setup = setup
        self.seed = seed
        self.proof = proof
        self.failure: Stopped | None = None
        self.start_digests: list[str] = []
        self._stage: _Answering | None = None
        # By rank and loader, the epoch and the place that this start was last asked for.
        self._reached: dict[tuple[int, int], tuple[int, int]] = {}
        self._kept: OrderedDict[tuple[int, ...], list[Raw]] = OrderedDict()
        self._kept_bytes = 0
        self._digests: dict[tuple[int, d.Loaded], str] = {}
        # The batches that it gave otherwise than the proof's digests say, by those digests.
        self._differing: dict[str, str] = {}

    def _ask(self, rank: int, question: Question) -> list[Raw] | None:
        if self.failure:
            raise self.failure
        try:
            if self._stage is None:
                first = self.proof.links[0]
                room = sum(each.nbytes for each in self.proof.checkpoint(first).arrays.values())
                stage = _Answering(self.setup, self.seed, self.proof.machine(first), {}, None, room)
                self._stage = self.enter_context(stage)
                self.callback(self._forget_the_stage)
            return self._stage.ask(rank, question)
        except Stopped as failure:
            self.failure = failure
            raise

    def _forget_the_stage(self) -> None:
        self._stage = None
        self._reached = {}

    def _all(self, question: Question) -> list[Raw]:
        """Return rank 0's reply to a question, copied into memory."""
        tensors = self._ask(0, question) or []
        if sum(raw.nbytes for raw in tensors) > self.setup.asked.memory:
            raise Stopped("the script hands out more tensors than fit into memory.")
        return [*map(_in_memory, tensors)]

    def start(self) -> list[Raw]:
        """Return the model's tensors as `record` got them, in its order and with tied ones once.
        Their digests are kept in `start_digests`."""
        tensors = self._all(Question())
        self.start_digests = [*map(data.tensor_digest, tensors)]
        return tensors

    def constants(self, likes: Sequence[Array]) -> list[Raw]:
        """Return all tensors outside the model that the script holds when it calls `record`, and
        that have the type and shape of one of `likes`."""
        kinds = sorted({(like.dtype, like.shape) for like in likes})
        return self._all(Question(tensors=kinds)) if kinds else []

    def whole_batch(self, rank: int, loaded: d.Loaded) -> list[Raw]:
        """Return all tensors of the batch that the script's loader gives at that place. A stream
        cannot go back, so for an earlier batch that is no longer kept the script is started
        again."""
        at = (loaded.epoch, loaded.place)
        key = (rank, loaded.loader, loaded.epoch, loaded.place)
        if key not in self._kept:
            if at <= self._reached.get((rank, loaded.loader), (-1, 0)):
                self.close()
            tensors = self._ask(rank, Question(batch=(loaded.loader, *at)))
            self._reached[rank, loaded.loader] = at
            if tensors is None:
                raise OtherBatch(f"the script's loader has no batch {at[1]} in epoch {at[0]}.")
            size = sum(raw.nbytes for raw in tensors)
            if size > 2 * _KEPT_BYTES:
                raise OtherBatch("the script's loader gives a batch that is over the limit.")
            self._kept[key] = [*map(_in_memory, tensors)]
            self._kept_bytes += size
            while self._kept_bytes > _KEPT_BYTES and len(self._kept) > 1:
                _, oldest = self._kept.popitem(last=False)
                self._kept_bytes -= sum(raw.nbytes for raw in oldest)
        return self._kept[key]

    def batch(self, each: d.Fed) -> list[Raw]:
        """Return the tensors that the proof picks from a batch of the script's.

        Raises `OtherBatch` unless they have the logged types and shapes, and are the same each
        time. Their values are the script's, whatever the proof's digest says.
        """
        loaded = each.batch.loaded
        assert loaded is not None
        whole = self.whole_batch(each.rank, loaded)
        tensors = [whole[pick] for pick in loaded.picks if pick < len(whole)]
        where = f"batch {loaded.place} of epoch {loaded.epoch}"
        if [raw[:2] for raw in tensors] != [(x.dtype, x.shape) for x in each.batch.tensors]:
            raise OtherBatch(
                f"as {where}, the script's loader gives {_kinds(whole)}, and the proof has "
                f"{_kinds(each.batch.tensors)}."
            )
        digest = data.loaded_digest(map(data.tensor_digest, tensors))
        if self._digests.setdefault((each.rank, loaded), digest) != digest:
            raise OtherBatch(f"the script's loader gives another {where} each time.")
        if digest != each.batch.digest:
            self._differing[each.batch.digest] = where
        return tensors

    def other_batch(self, interval: int) -> OtherBatch | None:
        """Return an error if the script gave other values than the prover had for one of the
        interval's batches. A replay on such batches can count against nobody."""
        if not self._differing:
            return None
        for each in self.proof.log(interval).fed:
            if where := self._differing.get(each.batch.digest):
                return OtherBatch(
                    f"the script's loader gives other values than the prover had for {where}, and "
                    "the replay on yours does not pass."
                )
        return None


def batches_of(proof: Proof, own: data.LocalRows | None, script: Script | None) -> Batches:
    """Return the source of a replay's batches: the store, the auditor's `own` rows or a script."""
    loading = {} if script is None else {"load": script.batch}
    return Batches(proof.store, proof.header, proof.datasets, own, None, **loading)
