"""Reads the checkpoint files that other programs write, without running code from them."""
