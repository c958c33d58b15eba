"""Training an interval again and comparing the result. Prover and auditor both use it."""
