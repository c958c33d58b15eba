"""The operators that a recipe may call, their arguments, and the checks around each call."""
