"""Measures how much of a run's change in the weights each part of the run made.

`way.py` compares the two ends of the run. `sites.py` draws secret chunks, `probes.py` follows them
through all checkpoints, by `tracks.py` if the store has those, and `jumps.py` searches many more by
bisection. `shares.py` turns what they saw into each span's share of the way, from which
`judge/sample.py` draws. The judge trusts this package, and docs/security.md gives the reasons.
"""
