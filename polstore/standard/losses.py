"""The listed losses: each takes a library's model and a whole batch."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from polstore.proof.tokens import IGNORED
from polstore.standard import Departs, libraries
from polstore.standard.method import Method, Standard
from polstore.torch_private import BatchNorm

# Calls the model, under autocast if the method has that.
Forward = Callable[..., Any]


def prepare(model: Any, standard: Standard) -> None:
    """Put the model into the method's modes, and give it TRL's head if the loss is TRL's."""
    method = standard.method
    model.train(method.evaluating != "all")
    if method.evaluating == "norms":
        for module in model.modules():
            if isinstance(module, BatchNorm):
                module.eval()
    inner = model.get_base_model() if standard.hint.lora else model
    if standard.hint.library == "transformers":
        inner.config.use_cache = method.uses_cache
    if method.loss == "trl" and "forward" not in vars(inner):
        libraries.imported("trl.trainer.utils").add_fused_lm_head(inner)


def named(method: Method, tensors: Sequence[Tensor]) -> dict[str, Tensor]:
    """Return the batch's tensors by their roles. A batch without labels gets its input as those."""
    batch: dict[str, Tensor] = dict(zip(method.roles, tensors, strict=False))
    if not len(batch) == len(tensors) == len(method.roles):
        raise Departs("a step is fed other tensors than its model's inputs and their labels")
    if "input" in batch and method.flattens:
        batch["input"] = batch["input"].flatten(1)
    if "labels" not in batch:
        own = batch["input"] if "input" in batch else batch["input_ids"]
        if method.masks_labels:
            own = own.masked_fill(batch["attention_mask"] == 0, IGNORED)
        batch["labels"] = own
    return batch


def count_labels(method: Method, labels: Tensor) -> int:
    """Return how many labels are not ignored, counted as the method counts them."""
    counted = labels if method.counts_first_label else labels[..., 1:]
    return int((counted != IGNORED).sum())


def _of_torch(method: Method, output: Tensor, labels: Tensor) -> Tensor:
    """Return the method's loss from `torch.nn.functional`.

    A regression's output is reshaped to its labels, and never broadcast against them.
    """
    function: Callable[..., Tensor] = getattr(F, method.loss)
    if method.loss not in ("cross_entropy", "nll_loss"):
        return function(output.reshape(labels.shape), labels.to(torch.result_type(output, labels)))
    if output.dim() == 3 and output.shape[:2] == labels.shape:
        output = output.flatten(0, 1)
        labels = labels.flatten()
    smoothing = {"label_smoothing": method.smoothing} if method.smoothing else {}
    return function(output, labels, **smoothing)


def _of_transformers(
    method: Method, forward: Forward, batch: Mapping[str, Tensor], count: Any, *, is_causal: bool
) -> Any:
    """Return the loss that a transformers model, its Trainer's label smoother or TRL computes."""
    counted = {} if count is None else {"num_items_in_batch": count}
    if method.loss == "trl":
        return forward(**batch, **counted, fused_lm_head=True).loss
    if not method.smoothing:
        return forward(**batch, **counted).loss
    smoother = libraries.imported("transformers.trainer_pt_utils").LabelSmoother(method.smoothing)
    logits = forward(**{role: t for role, t in batch.items() if role != "labels"}).logits
    return smoother({"logits": logits.float()}, batch["labels"], is_causal, **counted)


def loss_of(
    method: Method,
    forward: Forward,
    batch: Mapping[str, Tensor],
    count: Tensor | None,
    *,
    is_causal: bool,
) -> Tensor:
    """Run the model on a batch, and return the method's loss.

    With a `count` of the step's labels, a loss of transformers or TRL is the sum over the batch's
    labels divided by that count. Otherwise it is the mean.
    """
    if method.loss in ("own", "trl"):
        loss: Tensor = _of_transformers(method, forward, batch, count, is_causal=is_causal)
        return loss
    if "input" in batch:
        output = forward(batch["input"])
    else:
        output = forward(**{role: t for role, t in batch.items() if role != "labels"}).logits
    if method.is_loss_outside_autocast:
        with torch.autocast(output.device.type, enabled=False):
            return _of_torch(method, output, batch["labels"])
    return _of_torch(method, output, batch["labels"])
