"""A script that calls `record` under `polstore run`: as the prover runs it, and in a sandbox."""
