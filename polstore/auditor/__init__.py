"""The auditor: checking a proof, and weighing two that claim one model."""
