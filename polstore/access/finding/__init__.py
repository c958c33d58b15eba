"""`polstore find`: whether a run was fed some samples, and at which steps."""
