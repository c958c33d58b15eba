"""Recording under frameworks that own the training loop."""
