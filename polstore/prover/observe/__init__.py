"""Finding out what each step of a live training loop did.

`trace/` follows an unchanged loop. With a loss function, `Passes.run` takes each batch through
three steps, and `hooks.py` notes the backward pass, the clipping and the update:

1. `families.py` sorts the batch by its structure. For a new family `export.py` makes a graph. Only
   the forward pass is exported, because a joint export fails on tied weights.
2. The batch's tensors are copied into a `LivePass`.
3. The loss runs under the pass's seed. Export fixes Python values and some sizes, so a new graph,
   and each one at an interval's end, is compared with the real loss in `comparison.py`.

Between passes a tape only listens. Once it sees a change to weights or gradients, or no graph fits,
tracing takes over in mid-step. A loop shows that it edits gradients only after the forward pass, so
waiting for the step's end would make that step a break.
"""
