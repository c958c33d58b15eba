"""Chunks and documents by digest, arrays, encryption, backends and the cache.

`objects.py` hashes and compresses each chunk while it is in a core's cache. `layouts.py` hands it
to `packs/`, where it joins a pack that `Store.sync` names in the index. `backends/` moves the
bytes. A read finds the pack by the index, fetches neighbours in one request, and checks each
digest.
"""
