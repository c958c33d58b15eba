"""What each tensor of a checkpoint is for. The choice of intervals needs to know no more."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from polstore.proof import documents as d
from polstore.recipe import checks
from polstore.recipe.exported import reach


class Roles(NamedTuple):
    """The keys of a checkpoint's arrays, sorted by what training does with them."""

    # The tensors that are searched for jumps, and those of them that are the model.
    searched: Sequence[str]
    model: Sequence[str]
    trained: set[str]
    # All that training reads, apart from an optimizer's state.
    read: set[str]
    # A norm's statistics, which are noisy and merely follow the weights.
    statistics: set[str]
    # For each trained tensor, its optimizer's state by field.
    state: Mapping[str, Mapping[str, str]]
    # Raises unless the checkpoint at that step has those tensors.
    check: Callable[[d.Checkpoint, int], None]


def of(recipe: d.Recipe, graphs: Sequence[d.Graph], last: d.Checkpoint) -> Roles:
    own = [slot for slot in recipe.tensors if not slot.same_as]
    trained = {f"model/{name}" for name in recipe.trained}
    state: dict[str, dict[str, str]] = {}
    for key in (key for key in last.arrays if key.startswith("optimizer/")):
        optimizer, parameter, field = d.split_optimizer_key(key)
        state.setdefault(f"model/{parameter}", {})[f"{optimizer}/{field}"] = key
    return Roles(
        searched=[slot.key for slot in own],
        model=[slot.key for slot in own if slot.role != "transient"],
        trained=trained,
        read=trained | reach.carried_state(recipe, graphs),
        statistics=reach.statistics(recipe, graphs),
        state=state,
        check=partial(checks.check_checkpoint, recipe),
    )
