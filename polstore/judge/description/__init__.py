"""The decoder. A replay is given only what it decodes from a description, so the prover's freedom
is that description's length. The auditor's own encoder writes it, and no proof stores it."""
