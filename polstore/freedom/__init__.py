"""Counts, in bits, what a prover chose freely. A model cannot pass through too narrow a channel."""
