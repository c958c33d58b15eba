"""`polstore commit`: making a proof from checkpoint files and a step log."""
