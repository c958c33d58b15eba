"""A small part of `python -m evaluation.honest`."""

from evaluation import honest

CASES = [
    honest.Case("convnet", "adam", 1, 2),
    honest.Case("convnet", "momentum", 0, 2),
    honest.Case("mlp-bf16", "adamw", 0, 2),
    honest.Case("lstm", "rmsprop", 1, 2),
]


def test_honest_runs_verify_under_other_kernels(tmp_path):
    honest.record_all(CASES, tmp_path)
    reports = honest.audited(tmp_path)
    assert [(r["verdict"], r["claims"]["start"]) for r in reports] == [("verified", "seed")] * 4
