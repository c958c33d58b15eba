"""`run.batches`: handing batches to the loop in an order that an auditor can check.

`makers.py` has the user's loader make each batch under the seed of its place, and `marks.py` marks
its tensors with checksums. By those, `writing/loaded.py` recognises what a step was fed, also after
a copy to a device. With no workers, a thread that fetches ahead shares the default generators with
the loop, so its draws may not repeat.
"""
