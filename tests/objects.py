"""A folder's stored objects by their keys, to look at and to harm, in either layout."""

import os
from pathlib import Path

from polstore.store import layouts
from polstore.store.objects import Store, open_backend
from polstore.store.packs import index, pack_file


def _packs(store):
    for folder in layouts.folders(store.backend):
        listed = [*pack_file.listed(store.backend, folder)]
        for contents in pack_file.read_each(store.backend, folder, listed):
            whole = Path(store.backend.location, contents.pack.key(folder)).read_bytes()
            held = {name: whole[at : at + n] for name, (at, n) in contents.table.items()}
            yield folder, contents.pack, held


def stored(location):
    store = Store(open_backend(location))
    if store.layout.version == 1:
        folders = layouts.folders(store.backend)
        keys = (key for folder in folders for key, _ in store.layout.listing(folder))
        return {key: Path(location, key).read_bytes() for key in keys}
    return {
        layouts.key_for(folder, name.hex()): data
        for folder, _, held in _packs(store)
        for name, data in held.items()
    }


def replace(location, key, data):
    """With None, the object goes. Its pack and the index are otherwise in order."""
    store = Store(open_backend(location))
    name = bytes.fromhex(key[-64:])
    if store.layout.version == 1:
        Path(location, key).unlink() if data is None else Path(location, key).write_bytes(data)
        return
    for folder, pack, held in [*_packs(store)]:
        if folder == layouts.folder_of(key) and name in held:
            objects = [each for each in (held | {name: data}).items() if each[1] is not None]
            contents, parts = pack_file.assemble(objects)
            if objects:
                store.backend.put(contents.pack.key(folder), *parts)
            os.unlink(Path(location, pack.key(folder)))
    index.rebuild(store.backend, layouts.folder_of(key))


def remove(location, key):
    replace(location, key, None)


def truncate(location, key):
    replace(location, key, stored(location)[key][:200])


def alter(location, key, at=-1):
    content = bytearray(stored(location)[key])
    content[at] ^= 0x10
    replace(location, key, bytes(content))


def any_chunk(location):
    return next(key for key in stored(location) if key.startswith("chunks"))
