"""The forms in which other programs publish a checkpoint, and comparing a file with one."""
