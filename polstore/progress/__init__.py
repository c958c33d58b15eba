"""Measures how much of a run's change in the weights each part of the run made."""
