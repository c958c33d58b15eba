"""Writes down an unchanged training loop as it runs, operator by operator."""
