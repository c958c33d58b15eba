"""Packs: files that hold many objects each, and the index that finds an object in them."""
