"""The decoder. A replay is given only what it decodes, so that the prover's freedom is the length
of what it read. The auditor's own encoder writes that, and no proof stores it."""
