"""Readers for other programs' checkpoints and datasets. None of them runs code from a file."""
