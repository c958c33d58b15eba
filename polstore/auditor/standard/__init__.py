"""Finders for a standard recipe: how the model was trained, and where its start was drawn."""
