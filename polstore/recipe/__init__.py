"""A model and its loss as data, and the lists of what an auditor accepts."""
