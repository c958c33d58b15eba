"""A proof as a read-only zarr-python store."""

import asyncio
from collections.abc import AsyncIterator, Iterable

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, SuffixByteRequest
from zarr.abc.store import Store as ZarrStore
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype

from polstore.access import tree
from polstore.proof.reader import Proof
from polstore.store.arrays import Raw
from polstore.store.objects import Store


def _span(request: ByteRequest | None, size: int) -> tuple[int, int]:
    """Return the start and end of the bytes that Zarr asks for, within a file of `size` bytes."""
    match request:
        case RangeByteRequest():
            return min(request.start, size), min(request.end, size)
        case OffsetByteRequest():
            return min(request.offset, size), size
        case SuffixByteRequest():
            return max(size - request.suffix, 0), size
    return 0, size


def _reopen(address: str, root: str) -> "ZarrView":
    return ZarrView(Proof(Store.open(address), root))


class ZarrView(ZarrStore):
    """A read-only Zarr store with a proof's checkpoints.

    Reading a missing or damaged chunk raises an error, where Zarr would otherwise give zeros.
    """

    supports_writes = False
    supports_deletes = False
    supports_listing = True

    def __init__(self, proof: Proof) -> None:
        super().__init__(read_only=True)
        self._root = proof.root
        self._backend = proof.store.backend
        self._top = tree.Tree(proof).zarr()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ZarrView) and other._root == self._root

    def __repr__(self) -> str:
        return f"polstore:{self._backend.location}/{self._root}"

    def __reduce__(self) -> tuple[object, tuple[str, str]]:
        return _reopen, (self._backend.address, self._root)

    def with_read_only(self, read_only: bool = False) -> "ZarrView":
        if not read_only:
            self._check_writable()
        return self

    async def _find(self, key: str) -> tree.Node | None:
        return await asyncio.to_thread(tree.find, self._top, key)

    async def get(
        self,
        key: str,
        prototype: BufferPrototype | None = None,
        byte_range: ByteRequest | None = None,
    ) -> Buffer | None:
        file = await self._find(key)
        if not isinstance(file, Raw):
            return None
        data = await asyncio.to_thread(file.read, *_span(byte_range, file.nbytes))
        return (prototype or default_buffer_prototype()).buffer.from_bytes(bytes(data))

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return isinstance(await self._find(key), Raw)

    async def getsize(self, key: str) -> int:
        file = await self._find(key)
        if not isinstance(file, Raw):
            raise FileNotFoundError(key)
        return file.nbytes

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = await self._find(prefix)
        if isinstance(folder, dict):
            for name in folder:
                yield name

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        parent, slash, start = prefix.rpartition("/")
        folder = await self._find(parent)
        if isinstance(folder, dict):
            matching = {name: make for name, make in folder.items() if name.startswith(start)}
            found = tree.files(matching, parent + slash)
            for key in await asyncio.to_thread(lambda: [name for name, _ in found]):
                yield key

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")
