"""Encodes parts of a proof, and has the judge decode them again."""

import numpy as np

from polstore.freedom import code, encoder
from polstore.freedom.series import Encoder
from polstore.judge.description import recipe
from polstore.judge.description.bits import Bits
from polstore.judge.description.columns import Table
from polstore.judge.description.reading import Parts, Reading
from polstore.judge.description.series import Series
from polstore.judge.description.steps import Steps


def series_bits(*tables, is_exact=False):
    """The length of series, or of tables of them, which must decode to the same float32 values."""
    writer = Encoder()
    tables = [np.asarray(table, float) for table in tables]
    widths = [table.shape[1] if table.ndim > 1 else 1 for table in tables]
    texts = [
        code.spell(writer.write(table.ravel(), is_exact=is_exact, width=width))
        for table, width in zip(tables, widths, strict=True)
    ]
    bits = Bits(code.to_bytes("".join(texts)), {})
    dtype = "float64" if is_exact else "float32"
    reader = Series(bits)
    for table in tables:
        with bits.part("series"):
            assert reader.read(table.size).astype(dtype).tobytes() == table.astype(dtype).tobytes()
    return sum(map(len, texts))


def decoded_recipe(signed, store):
    with Reading("it", encoder.of_recipe(signed, store, {}, Parts()), Parts()) as reading:
        recipe.read(reading, signed, {})
    return reading.length


def decoded_steps(header, described, logs, datasets=()):
    table = Table(described, datasets)
    for log in logs:
        table.add(log)
    table.finish()
    written = encoder.of_steps(recipe.Fixed(header, described, [], []), table, {}, None, Parts())
    with Reading("them", written, Parts()) as reading:
        return Steps(reading, header, table), reading.length
