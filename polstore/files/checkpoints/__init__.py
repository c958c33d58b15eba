"""Reads the checkpoint files that other programs write, without running code from them.

Pickles have a reader of our own, since torch's safe one refuses any class that it does not know,
and protocols above 2. Ours imports nothing, so it needs no list. Refused are a pickle that names
`os`, `eval` or the like, quantized tensors, the format from before torch 1.6, and a whole pickled
model with hooks. Only folders of `torch.distributed.checkpoint` are read into memory whole.
"""
