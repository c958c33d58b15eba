import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from polstore.errors import Damaged, Missing, UsageError
from polstore.recipe.state.tensors import dtype_name, memory_of, read_tensors, to_raws
from polstore.store import canonical
from polstore.store.arrays import Array, Grid, Raw, Reader, make_arrays
from polstore.store.dtypes import DTYPES
from polstore.store.encryption import RunKey
from polstore.store.objects import Store, open_backend
from tests import objects

TORCH_DTYPES = {value for value in vars(torch).values() if isinstance(value, torch.dtype)}
QUANTIZED = {dtype for dtype in TORCH_DTYPES if str(dtype).startswith("torch.q")}


@pytest.fixture(params=["plain", "encrypted"])
def store(request, layout):
    return Store(open_backend("s")).under(RunKey.generate() if request.param != "plain" else None)


def put(store, tensors):
    arrays = make_arrays(to_raws(tensors), 1024, store.put_chunks)
    digest = store.put_document(arrays)
    store.sync()
    return store.document(digest, dict[str, Array])


def bits(tensor):
    return tensor.dtype, tensor.shape, bytes(memory_of(tensor))


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_every_dtype_comes_back_bit_for_bit(store):
    tensors = {}
    for dtype in TORCH_DTYPES - QUANTIZED:
        for shape in ((), (0, 3), (5,), (3, 401)):
            tensor = tensors[f"{dtype} {shape}"] = torch.empty(shape, dtype=dtype)
            noise = np.random.default_rng(len(tensors)).bytes(tensor.numel() * dtype.itemsize)
            memory_of(tensor)[:] = bytes(b & 1 for b in noise) if dtype == torch.bool else noise
    back = read_tensors(store, put(store, tensors))
    assert {k: bits(t) for k, t in back.items()} == {k: bits(t) for k, t in tensors.items()}


def test_quantized_tensors_are_refused_with_a_remedy():
    with pytest.raises(UsageError, match="dequantize"):
        dtype_name(torch.qint8)


def test_views_come_back_as_their_values(store):
    base = torch.randn(40, 50)
    views = {
        "transposed": base.T,
        "strided": base[::3, 5::2],
        "offset": base[7:],
        "expanded": base[:1].expand(30, 50),
        "channels last": torch.randn(4, 3, 8, 8).to(memory_format=torch.channels_last),
        "conjugate": torch.randn(300, dtype=torch.complex64).conj(),
        "bfloat16": base.bfloat16().T,
    }
    back = read_tensors(store, put(store, views))
    assert all(torch.equal(back[name], view) for name, view in views.items())


def test_tied_and_unchanged_tensors_are_stored_once(store):
    weight = torch.randn(10, 256)
    arrays = put(store, {"embedding": weight, "head": weight})
    assert len(objects.stored("s")) == 10 + 1
    weight[3, 0] += 1
    put(store, {"embedding": weight})
    assert len(objects.stored("s")) == 11 + 2
    back = read_tensors(store, arrays)
    assert torch.equal(back["embedding"], back["head"])
    assert back["embedding"].data_ptr() != back["head"].data_ptr()


def test_a_bad_chunk_is_never_read_as_data_and_writing_it_again_heals_it(store):
    tensors = {"w": torch.randn(3, 256)}
    arrays = put(store, tensors)
    first, second, _ = map(store.key, arrays["w"].refs())
    whole, other = (objects.stored("s")[key] for key in (first, second))
    for content in (whole[:-1] + bytes([whole[-1] ^ 1]), b"", other, bytes(5000), None):
        objects.replace("s", first, content)
        store = Store(store.backend).under(store.run_key)
        with pytest.raises(Missing if content is None else Damaged, match=first):
            read_tensors(store, arrays)
        assert torch.equal(read_tensors(store, put(store, tensors))["w"], tensors["w"])


@settings(max_examples=200, derandomize=True, database=None, deadline=None)
@given(st.lists(st.integers(1, 45), min_size=1, max_size=3), st.sampled_from(["uint8", "float64"]))
def test_chunks_tile_an_array_as_zarr_would(shape, dtype):
    grid = Grid.even(dtype, tuple(shape), 1024)
    spans = [grid.span(index) for index in range(grid.chunks)]
    assert [start for start, _ in spans] == [0, *(end for _, end in spans[:-1])]
    assert spans[-1][1] == np.prod(shape) * DTYPES[dtype].width
    assert grid.chunks == np.prod(np.ceil(np.divide(shape, grid.chunk_shape)))
    assert grid.size == np.prod(grid.chunk_shape) * DTYPES[dtype].width <= 1024


def test_reading_part_of_an_array_reads_only_its_chunks(store):
    data = np.random.default_rng(0).bytes(7 * 2500)
    [array] = make_arrays({"": Raw.of("uint8", (7, 2500), data)}, 1024, store.put_chunks).values()
    store.sync()
    store.backend.fetched.clear()
    assert Reader(store, array).read([(2400, 2600), (10, 11)]) == data[2400:2600] + data[10:11]
    assert 2 * 1024 < store.backend.bytes_fetched < 3.5 * 1024


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"dtype": "object", "shape": [], "inline": ""}, "not an element type"),
        ({"dtype": "uint8", "shape": [2**40], "chunk_bytes": 1024}, "over the limit"),
        ({"dtype": "uint8", "shape": [0, 2**62], "inline": ""}, "over the limit"),
        ({"dtype": "uint8", "shape": [1] * 17, "inline": "AA=="}, "axes"),
        ({"dtype": "uint8", "shape": [2], "inline": "AA=="}, "does not hold its bytes"),
        ({"dtype": "uint8", "shape": [9999], "chunk_bytes": 2**30}, "limit"),
        ({"dtype": "uint8", "shape": [9999], "chunk_bytes": 1024}, "do not fill"),
        ({"dtype": "uint8", "shape": [999], "chunk_bytes": 1024, "chunks": ["../x"]}, "regex"),
    ],
)
def test_an_array_that_is_too_large_or_inconsistent_is_malformed(fields, complaint):
    with pytest.raises(Damaged, match=complaint):
        canonical.decode(canonical.encode(fields), Array, "it")
