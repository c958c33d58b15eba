"""A small part of `python -m evaluation.honest`."""

import pytest

from evaluation import honest

CASES = [
    honest.Case("convnet", "adam", 1, 2),
    honest.Case("convnet", "momentum", 2, 2, is_traced=True),
    honest.Case("mlp-bf16", "adamw", 0, 2),
    honest.Case("lstm", "rmsprop", 1, 2),
    honest.Case("ResNet-20", "paper", 0, 0.4),
]


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 5])
def test_honest_runs_verify_under_kernels_that_really_differ(tmp_path, count):
    honest.record_all(CASES[:count], tmp_path)
    reports = honest.audited(tmp_path)
    assert [(r["verdict"], r["claims"]["start"]) for r in reports] == [("verified", "seed")] * count
    assert count < 5 or reports[-1]["intervals"][0]["legs"] > 1
