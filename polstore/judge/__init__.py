"""The judge: all the code that can make a proof `verified`, or raise its grade.

Read `verdict.py` first. It is one pure function of the facts in `evidence.py`. `hearing.py` runs
the checks that establish those facts, and each has a file or a folder beside it. Any search is left
to a finder (see `finders.py`), whose proposals the checks do not trust.
"""
