"""A file may hold less than a run trained: the model without the optimizer's other parameters, or
one of several models, such as a GAN's generator."""

from collections.abc import Collection, Iterator
from functools import partial

from polstore.forms.expected import Form, Tensors
from polstore.proof import documents as d


def _only(whole: Form, prefix: str, checkpoint: d.Checkpoint) -> Tensors:
    return {
        name: each
        for name, each in whole.tensors_of(checkpoint).items()
        if name.startswith(prefix) and not name.startswith(d.OUTSIDE)
    }


def without_outsiders(whole: Form, proved: Collection[str]) -> Iterator[Form]:
    """An optimizer may hold more than the model, such as a guide that the loss consults."""
    if any(name.startswith(d.OUTSIDE) for name in proved):
        yield Form("", partial(_only, whole, ""))


def modules(whole: Form, proved: Collection[str], saved: Collection[str]) -> Iterator[Form]:
    """Each module at the top. A file with the whole model's own names is no part of it, since it
    would load as that model with the rest left out."""
    own = [name for name in proved if not name.startswith(d.OUTSIDE)]
    tops = dict.fromkeys(name.partition(".")[0] for name in own)
    for top in tops if len(tops) > 1 and not {*saved} <= {*proved} else ():
        words = f"only the part {top} of the model in"
        prefix = f"{top}."
        yield Form(words, partial(_only, whole, prefix), needs_every_interval=True, part=prefix)
