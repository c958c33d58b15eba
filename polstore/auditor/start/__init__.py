"""Explaining where the first checkpoint came from."""
