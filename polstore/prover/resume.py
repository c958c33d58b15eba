"""Going on from a run's last commit: what is saved beside the checkpoint, and putting it back."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from msgspec.structs import replace
from torch import Tensor
from torch.nn.utils import prune

from polstore.errors import UsageError
from polstore.proof import documents as d
from polstore.proof.reader import Proof
from polstore.prover.alarms import say
from polstore.prover.loading import seeding
from polstore.prover.loading.position import Made, name_of
from polstore.prover.observe.state import LiveState
from polstore.prover.observe.watch import local
from polstore.prover.ranks import Ranks
from polstore.prover.writing import shards
from polstore.recipe.kernels import devices
from polstore.recipe.state.live_model import Model
from polstore.recipe.state.optimizers import differences
from polstore.recipe.state.tensors import read_tensor, read_tensors
from polstore.replay.trainer import put_optimizer_state
from polstore.torch_private import tree_map_only

_CONTAINERS: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}


class _Nested(NamedTuple):
    """A placeholder for an object inside a saved state dict, such as a scheduler in a scheduler.

    The script makes that object again, and it then loads `state`. For an optimizer or a function,
    `state` is None.
    """

    state: Any


def _with_own_objects(saved: Any, own: Any) -> Any:
    """Return the `saved` state dict with each `_Nested` replaced by the object that the script's
    `own` state dict has in that place. Those objects load their saved state."""
    if isinstance(saved, _Nested):
        if saved.state is not None:
            own.load_state_dict(_with_own_objects(saved.state, own.state_dict()))
        return own
    if type(saved) is dict and isinstance(own, Mapping):
        return {key: _with_own_objects(item, own.get(key)) for key, item in saved.items()}
    if type(saved) in (list, tuple) and type(own) is type(saved) and len(own) == len(saved):
        return type(saved)(map(_with_own_objects, saved, own))
    return saved


def _pack(value: Any, tensors: dict[str, Tensor]) -> Any:
    """Return a Python value as JSON data, with its tensors copied to `tensors`. Nothing is
    pickled."""
    if isinstance(value, Tensor | np.ndarray):
        name = str(len(tensors))
        tensors[name] = torch.as_tensor(value).detach().to("cpu", copy=True)
        return {"tensor" if isinstance(value, Tensor) else "numpy": name}
    if isinstance(value, Mapping):
        pairs = [[_pack(key, tensors), _pack(item, tensors)] for key, item in value.items()]
        return {"counter" if isinstance(value, Counter) else "dict": pairs}
    for name, kind in _CONTAINERS.items():
        if isinstance(value, kind):
            return {name: [_pack(item, tensors) for item in value]}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float | int) and not isinstance(value, bool):
        return {"number": json.dumps(value)}
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, torch.optim.Optimizer):
        return {"left": None}
    if hasattr(value, "state_dict") and hasattr(value, "load_state_dict"):
        return {"nested": _pack(value.state_dict(), tensors)}
    if callable(value):
        return {"left": None}
    raise UsageError(
        f"a state_dict in state= holds a {type(value).__name__}, which cannot be stored. "
        "Keep it to tensors and plain values."
    )


def _unpack(value: Any, tensors: Mapping[str, Tensor]) -> Any:
    """Return the value that `_pack` was given, with a `_Nested` for each object in it."""
    if not isinstance(value, dict):
        return value
    [(kind, content)] = value.items()
    if kind in ("tensor", "numpy"):
        return tensors[content] if kind == "tensor" else tensors[content].numpy()
    if kind in ("dict", "counter"):
        pairs = {_unpack(key, tensors): _unpack(item, tensors) for key, item in content}
        return pairs if kind == "dict" else Counter(pairs)
    if kind in ("nested", "left"):
        return _Nested(_unpack(content, tensors))
    if kind == "number":
        return json.loads(content)
    return _CONTAINERS[kind](_unpack(item, tensors) for item in content)


def named(state: Any) -> dict[str, Any]:
    """Return the objects in `state=` by name. It may be one object, or a list or a dict of them.
    Raise UsageError if one has no state dict."""
    if state is None:
        return {}
    if isinstance(state, Mapping):
        things = dict(state)
    else:
        several = state if isinstance(state, list | tuple) else [state]
        things = {str(index): thing for index, thing in enumerate(several)}
    for thing in things.values():
        if not hasattr(thing, "state_dict") or not hasattr(thing, "load_state_dict"):
            raise UsageError(
                f"state= takes things with a state_dict, not a {type(thing).__name__}."
            )
    return things


def _can_pack(value: Any) -> bool:
    """Whether a value consists only of plain values and tensors that are not parameters."""
    if isinstance(value, Mapping):
        return all(map(_can_pack, (*value, *value.values())))
    if isinstance(value, list | tuple | set):
        return all(map(_can_pack, value))
    is_tensor = isinstance(value, Tensor | np.ndarray) and not isinstance(value, torch.nn.Parameter)
    return is_tensor or isinstance(value, np.generic | float | int | str | None)


def _beside_the_checkpoint(optimizer: Any, model: Model) -> dict[str, Any]:
    """Return the part of a traced optimizer's state to save beside the checkpoint: the numbers and
    lists for each parameter, and the entries that belong to no parameter."""
    names = {id(tensor): name for name, tensor in model.parameters.items()}
    by_name = {}
    others = {}
    for owner, fields in optimizer.state.items():
        if id(owner) in names:
            plain = (
                (k, v) for k, v in fields.items() if not isinstance(v, Tensor) or not v.numel()
            )
            by_name[names[id(owner)]] = {key: value for key, value in plain if _can_pack(value)}
        elif _can_pack([owner, fields]):
            others[owner] = fields
    return {"parameters": by_name, "others": others}


def _later_masks(model: Model) -> list[tuple[str, str, Tensor]]:
    """Return (module path, weight name, mask) for each mask that `torch.nn.utils.prune` has added
    during the run."""
    masks = []
    for path, module in model.modules.items():
        for name, mask in module.named_buffers(recurse=False):
            is_new = name.endswith("_mask") and f"{path}.{name}".lstrip(".") not in model.owners
            if is_new and prune.is_pruned(module):
                masks.append((path, name.removesuffix("_mask"), mask))
    return masks


def _settings_of(group: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings of an optimizer's parameter group that can be stored."""
    return {name: value for name, value in group.items() if name != "params" and _can_pack(value)}


def save(things: Mapping[str, Any], live: LiveState, places: Any) -> tuple[Any, dict[str, Tensor]]:
    """Return what a resume needs beside the checkpoint, as JSON data and the tensors it names.

    That is mainly the state dicts of `things`, the optimizers' settings, the `places` in the data,
    and the states of the random generators.
    """
    python, numpy, _ = seeding.random_state()
    groups = [[_settings_of(group) for group in each.param_groups] for each in live.optimizers]
    device = live.model.device
    state = {
        "things": {name: thing.state_dict() for name, thing in things.items()},
        "groups": groups,
        "traced": {i: _beside_the_checkpoint(o, live.model) for i, o in live.traced.items()},
        "frozen": [*live.model.frozen()],
        "masks": _later_masks(live.model),
        "places": places,
        "python": (python[0], np.array(python[1], np.uint32), python[2]),
        "numpy": numpy,
        "torch": [generator.get_state() for generator in devices.generators(device)],
    }
    tensors: dict[str, Tensor] = {}
    return _pack(state, tensors), tensors


def note_fed(saved: tuple[Any, dict[str, Tensor]], fed: Sequence[Made]) -> None:
    """Add to the result of `save` where each loader goes on after the batches that were `fed` to
    steps. The loop may have fetched further than that."""
    following = {name_of(made.loader): made.following for made in fed}
    saved[0]["dict"].append(["fed", _pack(following, {})])


def _places_in(state: Mapping[str, Any]) -> dict[str, list[int]]:
    """Return the saved places in the data, each moved back to the first batch not trained on."""
    places: dict[str, list[int]] = state["places"]
    for name, following in state.get("fed", {}).items():
        epoch, offset = min(tuple(places[name][:2]), following)
        # The 1 says that the loader has been trained on.
        places[name] = [epoch, offset, 1]
    return places


def _is_same_model(theirs: d.Recipe, ours: d.Recipe) -> bool:
    """Whether the recorded recipe (`theirs`) has the same tensors as the live one (`ours`).

    A buffer that the run resized gets its shape back later. A parameter must have it already.
    """

    def fits(recorded: d.Slot, own: d.Slot) -> bool:
        if recorded.resized and recorded.role != "parameter":
            own = replace(own, layout=replace(recorded.layout, dtype=own.layout.dtype))
        return replace(recorded, resized=0) == own

    is_as_long = len(theirs.tensors) == len(ours.tensors)
    is_alike = is_as_long and all(map(fits, theirs.tensors, ours.tensors))
    return is_alike and theirs.default_dtype == ours.default_dtype


def _has_same_groups(theirs: d.Recipe, ours: d.Recipe) -> bool:
    """Whether the live optimizers (`ours`) have the recorded kinds and parameter groups. Groups
    that the run added on its way may be missing, since they are added again."""

    def fits(recorded: d.Optimizer, own: d.Optimizer) -> bool:
        first = [group.parameters for group in recorded.groups[: len(own.groups)]]
        return recorded.kind == own.kind and first == [group.parameters for group in own.groups]

    is_as_long = len(theirs.optimizers) == len(ours.optimizers)
    return is_as_long and all(map(fits, theirs.optimizers, ours.optimizers))


def _grow_as_the_run_did(recipe: d.Recipe, state: LiveState) -> None:
    """Resize the tensors that the recorded run resized, and add the parameter groups it added."""
    model = state.model
    for slot in recipe.tensors:
        if slot.resized and not slot.same_as:
            tensor = model.tensors()[slot.name]
            if tensor.shape != slot.layout.shape:
                tensor.resize_(slot.layout.shape)
            state.note_resizing(slot.name, slot.resized)
    for optimizer, recorded in zip(state.optimizers, recipe.optimizers, strict=True):
        for group in recorded.groups[len(optimizer.param_groups) :]:
            parameters = [model.parameters[name].requires_grad_() for name in group.parameters]
            optimizer.add_param_group({"params": parameters})


def require_same_run(proof: Proof, recipe: d.Recipe, **settings: Any) -> None:
    """Raise UsageError unless `proof` was recorded with this model, these optimizers and these
    `settings`, which are ranks, keep_data, encrypt and portable."""
    header = proof.header
    recorded = {
        "ranks": header.ranks,
        "keep_data": header.keep_data,
        "encrypt": bool(proof.store.run_key),
        "portable": bool(header.arithmetic),
    }
    odd = [f"{name}={value}" for name, value in recorded.items() if settings[name] != value]
    theirs = proof.recipe
    if header.nonce is None or theirs is None:
        odd.append("`polstore run`" if proof.trainer else "`polstore commit`")
    elif not _is_same_model(theirs, recipe):
        odd.append("another model")
    elif not _has_same_groups(theirs, recipe):
        odd.append("other optimizers or parameter groups")
    if odd:
        raise UsageError(
            f"cannot resume the run {header.name!r}, which was recorded with {odd[0]}. "
            "Use the same, or start another run with name=."
        )


def announce(proof: Proof, described: Sequence[d.Optimizer]) -> None:
    """Say that the run is resumed, and which of the script's optimizer settings the run's own
    replace."""
    assert proof.recipe is not None
    ended = ", where it had ended" if proof.tip.final else ""
    say(f"resuming the run {proof.header.name!r} at step {proof.step}{ended}.")
    changed: set[str] = set()
    for ours, theirs in zip(described, proof.recipe.optimizers, strict=True):
        for group, recorded in zip(ours.groups, theirs.groups, strict=False):
            settings = differences(group.settings, recorded)
            changed |= {f"{name}={value}" for name, value in settings.items()}
    if changed:
        say(
            f"the run's own optimizer settings replace {', '.join(sorted(changed))}. To change "
            "one, set it in optimizer.param_groups inside the `with` block."
        )


def loadable(checkpoint: d.Checkpoint) -> d.Checkpoint:
    """Return the checkpoint without the entries that a framework's own checkpoint does not put back
    in a place that we know. The rest can be compared with a state that the user loaded."""
    unknown = (d.CARRIED, "group/", "transient/")
    return d.Checkpoint(
        {key: array for key, array in checkpoint.arrays.items() if not key.startswith(unknown)},
        {key: value for key, value in checkpoint.values.items() if not key.startswith(unknown)},
    )


def restore_checkpoint(proof: Proof, state: LiveState, ranks: Ranks, *, is_loaded: bool) -> None:
    """Load the proof's last checkpoint into the live model and optimizers.

    If the user's own state `is_loaded` already, load only what no state dict holds.
    """
    assert proof.recipe is not None
    _grow_as_the_run_did(proof.recipe, state)
    model = state.model
    trained_by = state.optimizers
    checkpoint = proof.checkpoint(proof.tip.links[-1])
    live = model.tensors()
    state.watch_groups(proof.recipe.optimizers)
    others = read_tensors(
        proof.store,
        {k: a for k, a in checkpoint.arrays.items() if k.startswith((d.CARRIED, "group/"))},
    )
    state.carrying.resume({key: each for key, each in others.items() if key.startswith(d.CARRIED)})
    for key, value in [*others.items(), *checkpoint.values.items()]:
        if key.startswith("group/"):
            state.groups.put(key, value)

    def read(key: str, like: Tensor) -> Tensor:
        array = checkpoint.arrays[key]
        if local(like) is not like and array.shape == like.shape:
            return shards.read_like(proof.store, array, like, ranks)
        return read_tensor(proof.store, array)

    # No state dict holds a transient buffer, so a framework has not loaded those.
    wanted = (s for s in model.slots if not s.same_as and (s.role == "transient" or not is_loaded))
    with torch.no_grad():
        for slot in wanted:
            tensor = live[slot.name]
            saved = read(slot.key, tensor)
            if is_loaded and not ranks.rank and not local(tensor).cpu().equal(local(saved).cpu()):
                say(
                    f"the buffer {slot.name} is in no state dict, and gets back its values from "
                    "the proof. To train on with other values, start a new run with parent=."
                )
            tensor.copy_(saved)
    if is_loaded:
        return
    for optimizer in trained_by:
        optimizer.state.clear()
    for key in [*checkpoint.values, *checkpoint.arrays]:
        if key.startswith("optimizer/"):
            index, name, field = d.split_optimizer_key(key)
            if "." in field and int(index) in state.traced:
                continue  # It lies in a list, which `restore` puts back whole.
            value = checkpoint.values[key] if key in checkpoint.values else read(key, live[name])
            put_optimizer_state(trained_by[int(index)], live[name], field, value)


def _saved(proof: Proof, rank: int) -> Any:
    """Return what `save` took on this rank at the proof's last commit."""
    saved = proof.store.document(proof.tip.resume or "", d.Resume)
    prefix = f"{rank}/"
    own = {k.removeprefix(prefix): a for k, a in saved.arrays.items() if k.startswith(prefix)}
    return _unpack(saved.state[rank], read_tensors(proof.store, own))


def places(proof: Proof, rank: int) -> Any:
    """Return only the saved places in the data, for a run whose framework has restored the rest."""
    return _places_in(_saved(proof, rank)) if proof.tip.resume else {}


def restore(proof: Proof, things: Mapping[str, Any], live: LiveState, rank: int) -> Any:
    """Put back what `save` took, and return the places in the data."""
    state = _saved(proof, rank)
    if state["things"].keys() != things.keys():
        raise UsageError(
            f"the run was recorded with {sorted(state['things'])} in state= and scaler=, and now "
            f"has {sorted(things)}. Pass the same ones."
        )
    for name, thing in things.items():
        thing.load_state_dict(_with_own_objects(state["things"][name], thing.state_dict()))
    for name in {*live.model.frozen()} - {*state.get("frozen", live.model.frozen())}:
        live.model.parameters[name].requires_grad_()
    device = live.model.device
    for path, name, mask in state.get("masks", ()):
        prune.custom_from_mask(live.model.modules[path], name, mask.to(device))
    for index, kept in state.get("traced", {}).items():
        kept = tree_map_only(Tensor, lambda tensor: tensor.to(device), kept)
        live.traced[index].state.update(kept["others"])
        for name, fields in kept["parameters"].items():
            live.traced[index].state[live.model.parameters[name]].update(fields)
    for optimizer, groups in zip(live.optimizers, state["groups"], strict=True):
        for group, settings in zip(optimizer.param_groups, groups, strict=True):
            group.update(settings)
    version, words, gauss = state["python"]
    seeding.set_random_state(
        (version, tuple(words.tolist()), gauss), state["numpy"], state["torch"][0]
    )
    for generator, own_state in zip(devices.generators(device), state["torch"], strict=False):
        generator.set_state(own_state)
    return _places_in(state)
