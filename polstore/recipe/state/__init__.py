"""Training state as named tensors: the model, its optimizers, and their bytes in a store."""
