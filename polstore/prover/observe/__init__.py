"""Finding out what each step of a live training loop did."""
