"""Running any trainer, and reading what it saves. The prover and the auditor both use it."""
