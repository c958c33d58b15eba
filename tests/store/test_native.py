"""The Rust extension, against the BLAKE3 authors' vectors, the blake3 package and numcodecs."""

import numcodecs
import numpy as np
import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

from polstore import _native
from tests.environment import vectors

RNG = np.random.default_rng(0)
CONTENTS = {
    "weights": RNG.normal(size=70_001).astype("float32").tobytes(),
    "noise": RNG.bytes(50_000),
    "zeros": bytes(40_000),
    "counting": np.arange(9_000).tobytes(),
    "tiny": b"0123456789abcdef",
    "two blocks": RNG.normal(size=600_000).astype("float32").tobytes(),
}


def encode(content, width):
    arena = bytearray(len(content) + 16)
    [(digest, start, end)] = _native.encode(
        [(content, len(content), width)], arena, _native.Known([])
    )
    return digest, bytes(arena[start:end])


def decode(frame, digest, size):
    out = bytearray(size)
    return _native.decode(frame, digest, size, out) or bytes(out)


def test_digests_match_the_official_vectors():
    cases = vectors("blake3_test_vectors.json")["cases"]
    inputs = [bytes(i % 251 for i in range(case["input_len"])) for case in cases]
    assert len(cases) > 30
    assert _native.digest([(x, len(x)) for x in inputs]) == [case["hash"][:64] for case in cases]


def test_digests_of_padded_chunks_match_the_blake3_package():
    chunks = [(RNG.bytes(n), n + pad) for n in (0, 1, 1025, 3 << 20) for pad in (0, 77)]
    expected = [blake3(data.ljust(size, b"\0")).hexdigest() for data, size in chunks]
    assert _native.digest(chunks) == expected


@pytest.mark.parametrize("width", [1, 2, 4, 8, 16])
@pytest.mark.parametrize("name", CONTENTS)
def test_frames_pass_both_ways_between_us_and_numcodecs(name, width):
    content = CONTENTS[name]
    digest, frame = encode(content, width)
    assert digest == blake3(content).hexdigest()
    assert numcodecs.Blosc().decode(frame) == content
    whole = content[: len(content) // width * width]
    for level, block in ((1, 0), (5, 4096)):
        codec = numcodecs.Blosc("zstd", level, numcodecs.Blosc.SHUFFLE, block)
        theirs = codec.encode(np.frombuffer(whole, f"V{width}"))
        assert decode(theirs, blake3(whole).hexdigest(), len(whole)) == whole


def test_trained_weights_shrink_and_known_chunks_are_not_encoded():
    content = CONTENTS["weights"]
    digest, frame = encode(content, 4)
    assert len(frame) < 0.87 * len(content)
    arena = bytearray(len(content) + 16)
    known = _native.Known([digest])
    assert _native.encode([(content, len(content), 4)], arena, known) == [(digest, 0, 0)]


def test_a_frame_cannot_make_more_bytes_than_the_proof_says():
    digest, frame = encode(bytes(2 << 20), 1)
    assert decode(frame, digest, 1024) == "its content has the wrong size"


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.sampled_from(["weights", "zeros", "counting", "tiny"]), st.data())
def test_a_mangled_frame_gives_the_true_content_or_an_error(name, data):
    content = CONTENTS[name][:3000]
    digest, frame = encode(content, 4)
    frame = bytearray(frame[: data.draw(st.just(len(frame)) | st.integers(0, len(frame)))])
    places = st.integers(0, 40) | st.integers(0, 3000)
    for at, value in data.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=4)):
        frame[at : at + 1] = [value]
    result = decode(bytes(frame), digest, len(content))
    assert isinstance(result, str) or result == content
