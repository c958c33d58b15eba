"""`polstore doctor`: what proofs made on this machine are worth, here and elsewhere."""
