"""Running any trainer, and reading what it saves. The prover and the auditor both use it.

The prover's side is in `prover/command/`. For an audit, `setup.py` matches the inputs, and
`intervals.py` runs each interval as a `stage.py`: one start of the trainer, inside `sandbox.py` and
under the limits of `warden.py`. `pausing.py` holds the trainer while its files are read, and
`comparing.py` compares them. A trainer under a launcher, or one whose workers leave its process
group, cannot be paused, and must keep each checkpoint for that long.

A sample gives the trainer a prover's checkpoint only if that has the files, tensors and classes of
one of the auditor's own first three. A script that records itself is instead asked for each batch,
through `script.py` and `handover.py`, and `prover/script/audited.py` answers.
"""
