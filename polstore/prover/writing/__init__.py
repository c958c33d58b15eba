"""Getting checkpoints, batches and logs into the store while training goes on.

The training thread copies the state into one reused buffer. In the background it is hashed,
compressed and written, then the log, and then the ledger's entry. A failure there is raised at the
loop's next call. The loop waits only if the last commit is still being written at the next
checkpoint, or if 64 MB of batches are, which bounds memory.
"""
