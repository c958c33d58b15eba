"""The prover: recording a training loop, resuming it, and answering an auditor's challenge."""
