"""How a model's first weights were made, and how to make them again."""
