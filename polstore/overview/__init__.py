"""What a proof says of its training, in a reviewer's terms. Nothing here decides a verdict."""
