"""Portable arithmetic: torch's operators, computed so that every machine gets the same bits.

docs/portable.md is the definition. Proofs name its `VERSION`, so no result may ever change under
one version. Giving a further operator a definition changes none.

`table.py` finds an operator's definition in `operators/`, which calls `primitives.py`. Those
compute by `reference.py` on any device, or by `fast.py` in Rust on a CPU. The tracer and the
interpreter both ask this package for each operator, so they cannot differ.
"""

VERSION = 1


class Undefined(Exception):
    """A call has no portable result. It is raised before any tensor has been changed.

    Its text, if any, says which calls of that operator are meant, as in "in float64".
    """
