"""The forms in which other programs publish a checkpoint, and comparing a file with one.

Every tensor in the file must be accounted for, and be in its right place. The rules for renaming
are the auditor's, and never come from the proof. A file may be:

- A state dict or a tuple of them, apart from prefixes such as `module.`. Tied weights may be saved
  once, and a small `_extra_state` is left out.
- One module at the top of the model. Only its own values earn a budget, and only the batches can
  tie it to the signer.
- A folder from `save_pretrained`, under the names that the auditor's transformers gives.
- An adapter from peft or diffusers. It must hold all that training changed, and its config must
  give the recipe's layers, kind and scale. Adapters on fused experts or single tokens are
  inconclusive.
- A pruned model, with its masks or with them applied.
- A model with plain LoRA merged in, which may differ only as a float32 sum does.
- A copy in float16 or bfloat16, with each value rounded. One in 8 bits is inconclusive.
- A moving average that a traced loop kept, or the plain mean of some checkpoints.

A part or an average needs every interval replayed exactly, since intervals are chosen by the
weights' progress and not by theirs. A file that only looks like one of these forms is inconclusive,
and other weights are rejected. The first checkpoint and waypoints are not accepted as the model.

A folder is inconclusive if its `config.json` computes otherwise than the proof says or asks for
code of its own, or if its `modules.json` adds more than pooling and normalizing. The proof's config
is the prover's word unless the recipe is `standard`, and formats 1 and 2 have none.
"""
