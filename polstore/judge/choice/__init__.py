"""Choosing which intervals to replay."""
