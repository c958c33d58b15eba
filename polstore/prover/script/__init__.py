"""A script that calls `record` under `polstore run`: as the prover runs it, and in a sandbox.

Only a process's first `record` belongs to `polstore run`. In the sandbox every epoch is empty, so a
loader must not change between epochs, and code that needs a GPU before or in the loader needs one
there too. `reveal` runs the script in a sandbox as well, so its inputs must stay where they were.
"""
