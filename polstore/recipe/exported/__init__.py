"""Exported losses: running their graphs, and finding which tensors can reach the weights."""
