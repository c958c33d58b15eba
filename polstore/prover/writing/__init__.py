"""Getting checkpoints, batches and logs into the store while training goes on."""
