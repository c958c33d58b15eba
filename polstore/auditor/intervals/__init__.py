"""Replaying the chosen intervals, here or on a cluster, and judging each."""
