"""The forms that hold less than a run trained: the model without the optimizer's other parameters,
or one of several models, such as a GAN's generator."""

from collections.abc import Collection, Iterator
from functools import partial

from polstore.forms.expected import Form, Tensors
from polstore.proof import documents as d


def _only(whole: Form, prefix: str, checkpoint: d.Checkpoint) -> Tensors:
    """Return the model's own tensors whose names begin with `prefix`."""
    return {
        name: each
        for name, each in whole.tensors_of(checkpoint).items()
        if name.startswith(prefix) and not name.startswith(d.OUTSIDE)
    }


def without_outsiders(whole: Form, proved: Collection[str]) -> Iterator[Form]:
    """Yield the form of the model alone, if the optimizer also held other parameters.

    A guide that the loss consults is one example. `proved` are the names of the proof's tensors.
    """
    if any(name.startswith(d.OUTSIDE) for name in proved):
        yield Form("", partial(_only, whole, ""))


def modules(whole: Form, proved: Collection[str], saved: Collection[str]) -> Iterator[Form]:
    """Yield a form for each top-level module, if the model has several.

    `proved` are the proof's names of tensors, and `saved` the file's. A file that has the whole
    model's own names gets no such form, since it would load as that model with the rest left out.
    """
    own = [name for name in proved if not name.startswith(d.OUTSIDE)]
    tops = dict.fromkeys(name.partition(".")[0] for name in own)
    if len(tops) <= 1 or set(saved) <= set(proved):
        return
    for top in tops:
        words = f"only the part {top} of the model in"
        prefix = f"{top}."
        yield Form(words, partial(_only, whole, prefix), needs_every_interval=True, part=prefix)
