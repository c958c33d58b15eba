"""The auditor's own copy of the data, beside what the proof was trained on."""
