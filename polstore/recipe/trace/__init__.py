"""Traces as data: what their operators do to memory, running them, and where values flow."""
