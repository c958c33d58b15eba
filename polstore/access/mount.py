"""`mount`: a store to read from Python."""

from functools import partial
from typing import TYPE_CHECKING, Any

from polstore.access import entries, models
from polstore.proof.reader import Proof
from polstore.store.arrays import lazy
from polstore.store.objects import Location, Store

if TYPE_CHECKING:
    from torch import Tensor

    from polstore.access.zarr_view import ZarrView
    from polstore.auditor.report.fields import Report


def read_model(proof: Proof, step: int | None) -> dict[str, "Tensor"]:
    """Return the model's state dict at `step`, or at the last checkpoint if that is None."""
    link = proof.link_at(step)
    from polstore.recipe.state.tensors import from_raw, read_tensors

    if not proof.trainer:
        return read_tensors(proof.store, proof.checkpoint(link).model())
    raws = models.tensors(proof, step, partial(lazy, proof.store))
    return {name: from_raw(raw) for name, raw in raws.items()}


class Mount:
    """A store opened for reading, as `polstore.mount` returns it.

    Wherever a method takes a root, a unique prefix of one will do. Every byte read is checked.
    """

    def __init__(self, url: Location) -> None:
        self._store = Store.open(url)

    def __repr__(self) -> str:
        return f"polstore.mount({self._store.backend.location!r})"

    def log(self) -> list[dict[str, Any]]:
        """Return the ledger's entries, as `polstore log --json` gives them."""
        return entries.log(self._store)

    def verify(self, root: str, **options: Any) -> "Report":
        """Audit a proof. Takes the options of `polstore verify` as keywords."""
        from polstore.auditor.verify import verify

        return verify(root, self._store.backend.address, **options)

    def state_dict(self, root: str, step: int | None = None) -> dict[str, "Tensor"]:
        """Return the model's state dict at a checkpoint, by default the last."""
        return read_model(Proof.find(self._store, root), step)

    def zarr(self, root: str) -> "ZarrView":
        """Return a store for `zarr.open(..., mode="r")`, with arrays at `<step>/model/<name>`."""
        from polstore.access.zarr_view import ZarrView

        return ZarrView(Proof.find(self._store, root))


def mount(url: Location) -> Mount:
    """Open a folder, or an s3://, gs://, az:// or http(s):// address, read-only and lazily."""
    return Mount(url)
