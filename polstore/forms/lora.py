"""How peft publishes a fine-tuning: as the adapter alone, or merged into its base."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from polstore.errors import Inconclusive
from polstore.files.checkpoints.weights import ADAPTER_CONFIG, CheckpointFile
from polstore.forms import adapter_config, comparison
from polstore.forms.expected import Expected, Tensors, within_rounding
from polstore.proof import documents as d
from polstore.recipe.state.tensors import from_raw, to_raw, torch_dtype
from polstore.recipe.trace.flow import refs
from polstore.store.arrays import Array, Raw, holds

# The name of a tensor that peft added, such as q_proj.lora_A.default.weight.
_ADDED = re.compile(
    r"(?P<layer>.*)\.(?P<kind>lora_\w+|ia3_l|modules_to_save)\.(?P<adapter>[^.]+)(?P<rest>\..*)?"
)
_KINDS = re.compile(r"\b(lora_[AB]|lora_embedding_[AB]|ia3_l|lora(_linear_layer)?\.(down|up))\b")
# The models of a pipeline, whose names begin an adapter's in a file from diffusers.
_OF_A_PIPELINE = re.compile(r"(unet|transformer|text_encoder(_\d)?)\.")
_CASTS = {"to", "_to_copy", "type_as", "detach", "alias", "clone", "contiguous"}
_VIEWS = {"t", "numpy_T", "transpose", "permute", "view", "_unsafe_view", "reshape", "expand"}
_PRODUCTS = {"linear", "mm", "addmm", "matmul", "bmm", "conv1d", "conv2d", "conv3d", "convolution"}


class Usage(NamedTuple):
    """How the recipe uses an adapted layer: the adapter's `scale`, or 0 if no graph uses it, and
    whether the layer holds its weight `transposed`, as GPT-2's do."""

    scale: float
    transposed: bool


def _operator(node: d.Node) -> str:
    return node.op.split(".")[1] if node.op.startswith("aten.") else node.op


def _way_from(graph: d.Graph, name: str) -> Iterator[d.Node]:
    """Yield the first node that uses a state tensor, then the first to use that result, and so on.

    Casts and copies are followed, but not yielded. In a trace, this is the way of the forward pass.
    """
    at = None
    for index, node in enumerate(graph.nodes):
        if at is None:
            if node.op == "state" and node.args[0] in (name, f"model/{name}"):
                at = index
        elif at in refs(node.args) and _operator(node) not in ("size", "sym_size"):
            at = index
            if _operator(node) not in _CASTS and node.op != "view":
                yield node


def _scale_in(graph: d.Graph, name: str) -> Any:
    """Return the number by which the graph multiplies its product with that tensor.

    Return None if the graph does not use the tensor, and NaN if it uses it in another way.
    """
    way = (node for node in _way_from(graph, name) if _operator(node) not in _VIEWS)
    match next(way, None), next(way, None):
        case None, _:
            return None
        case d.Node() as first, d.Node(args=[_, int() | float() as scale]) as second if (
            _operator(first) in _PRODUCTS and _operator(second) == "mul"
        ):
            return float(scale)
    return math.nan


def _in_the_base(name: str) -> str:
    """Return the name that a tensor or layer had before peft wrapped the model."""
    return name.rpartition("base_model.model.")[2].replace(".base_layer.", ".")


def has_adapter(tensors: Mapping[str, Any]) -> bool:
    """Whether any of the tensors is named as a part of a LoRA or IA3 adapter."""
    return any(map(_KINDS.search, tensors))


class Adapter:
    """The one adapter in a proof's model, and the two forms in which it is published.

    `first` are the model's tensors at the start. A model with several adapters, or with half of
    one, raises `Inconclusive`.
    """

    def __init__(self, first: Tensors, graphs: Sequence[d.Graph]) -> None:
        self._first = first
        self._graphs = graphs
        self._added = {name: found for name in first if (found := _ADDED.fullmatch(name))}
        if len({found["adapter"] for found in self._added.values()}) != 1:
            raise Inconclusive(
                "the proof's model has several adapters. Compare the file from `polstore export`."
            )
        # By layer, the names of its two factors: A, which projects down, and B, which projects up.
        self._factors: dict[str, tuple[str, str]] = {}
        for up, found in self._added.items():
            layer, kind, adapter, rest = found.groups("")
            if kind in ("lora_B", "lora_embedding_B") and rest != ".bias":
                self._factors[layer] = f"{layer}.{kind[:-1]}A.{adapter}{rest}", up
        if any(down not in first for down, _ in self._factors.values()):
            raise Inconclusive("the proof's model has only half of an adapter.")

    def _usage(self, layer: str, up: str) -> Usage:
        scales = {_scale_in(graph, up) for graph in self._graphs} - {None}
        if not scales and not self._graphs:
            raise Inconclusive("the proof has no recipe, which would give the adapter's scale.")
        if len(scales) > 1 or any(map(math.isnan, scales)):
            raise Inconclusive(
                f"the recipe does not scale the adapter of {layer} by one plain number, as LoRA "
                "does. Compare the file from `polstore export`."
            )
        weight = f"{layer}.base_layer.weight"
        first_uses = (next(_way_from(graph, weight), None) for graph in self._graphs)
        uses = {_operator(node) for node in first_uses if node}
        return Usage(scales.pop() if scales else 0.0, bool(uses & {"addmm", "embedding"}))

    @cached_property
    def _usages(self) -> dict[str, Usage]:
        return {layer: self._usage(layer, up) for layer, (_, up) in self._factors.items()}

    def require_same_scales(self, file: CheckpointFile) -> None:
        """Raise `Inconclusive` if the file's loader would apply the adapter otherwise than the run.

        peft reads the config beside the file. Diffusers reads only the file's header, and takes the
        scale 1 where that says nothing.
        """
        matches = map(_OF_A_PIPELINE.match, file.weights)
        prefixes = {found[0] if found else None for found in matches}
        metadata = file.metadata
        is_for_peft = file.beside(ADAPTER_CONFIG) is not None
        if is_for_peft:
            self._require_config(file.settings(ADAPTER_CONFIG))
            is_for_peft = file.paths[0].name.startswith("adapter_model.")
        is_for_diffusers = None not in prefixes or any(".lora.up." in x for x in file.weights)
        stated = adapter_config.stated_scale(metadata)
        if stated is not None and not all(
            math.isclose(stated, usage.scale or stated) for usage in self._usages.values()
        ):
            raise Inconclusive(f"its metadata gives the scale {stated:g}, and the recipe another.")
        if text := metadata.get("lora_adapter_metadata"):
            for prefix in prefixes:
                self._require_config(adapter_config.from_header(text, prefix or ""))
        elif is_for_diffusers and not is_for_peft:
            other = {usage.scale for usage in self._usages.values()} - {0.0, 1.0}
            if other:
                raise Inconclusive(
                    f"diffusers would load it with the scale 1, and the recipe has {min(other):g}. "
                    "Save it with its adapter's metadata."
                )

    def _require_config(self, config: Mapping[str, Any]) -> None:
        added = [found for found in self._added.values() if found["kind"] != "modules_to_save"]
        scales = {_in_the_base(found["layer"]): 0.0 for found in added}
        scales |= {_in_the_base(layer): usage.scale for layer, usage in self._usages.items()}
        kinds = {found["kind"] + (".bias" if found["rest"] == ".bias" else "") for found in added}
        plain = (_in_the_base(name) for name in self._first.keys() - self._added.keys())
        others = {name.rpartition(".")[0] for name in plain} - scales.keys()
        adapter_config.require_same(config, adapter_config.Trained(kinds, scales, others))

    def alone(self, own: Tensors) -> Tensors:
        """Return a checkpoint's tensors as an adapter's file names them.

        Any other tensor is optional only if it is still as it was at the start.
        """
        tensors = {}
        for name, each in own.items():
            is_unchanged = name in self._first and each.array == self._first[name].array
            if found := self._added.get(name):
                layer, kind, _, rest = found.groups("")
                if kind == "modules_to_save":
                    tensors[f"{layer}{rest}"] = each
                elif kind == "lora_magnitude_vector":
                    tensors[f"{layer}.{kind}"] = each
                else:
                    tensors[f"{layer}.{kind}{rest}"] = each
            elif ".original_module." not in name:
                tensors[name] = each._replace(is_optional=each.is_optional or is_unchanged)
        return tensors

    def merged(self, own: Tensors) -> Tensors:
        """Return a checkpoint's tensors with the adapter merged in. It must be plain LoRA."""
        known = {name for pair in self._factors.values() for name in pair}
        tensors = {}
        for name, each in own.items():
            found = self._added.get(name)
            layer = name.removesuffix(".base_layer.weight")
            if found and found["kind"] == "modules_to_save":
                tensors[f"{found['layer']}{found['rest'] or ''}"] = each
            elif found and name not in known:
                raise Inconclusive(
                    f"only plain LoRA can be merged here, and the proof has {name}. "
                    "Give the adapter."
                )
            elif layer in self._factors:
                down, up = (own[factor] for factor in self._factors[layer])
                merge = _Merge(each, down, up, self._usages[layer])
                tensors[f"{layer}.weight"] = Expected(
                    each.shape, merge.tensor, fits=merge.fits, keys=each.keys | down.keys | up.keys
                )
            elif not found and ".original_module." not in name:
                tensors[name.replace(".base_layer.", ".")] = each
        return tensors


def _is_loaded_as(raw: Raw, array: Array) -> bool:
    """Whether a base's tensor equals the stored array, once it is cast to the array's type."""
    if raw.shape == array.shape and raw.dtype != array.dtype:
        raw = to_raw(from_raw(raw).to(torch_dtype(array.dtype)))
    return holds(array, raw)


def require_on_a_base(left_out: Mapping[str, Array], bases: Sequence[Mapping[str, Raw]]) -> None:
    """Raise `Inconclusive` unless the bases hold every weight that an adapter's file leaves out.

    An adapter is the model only together with those. A weight whose name no base has may match
    under any name, since transformers renames some.
    """
    wanted = {_in_the_base(name): array for name, array in left_out.items()}
    named = [comparison.aligned(base, wanted, "--base") for base in bases]
    for name, array in wanted.items():
        candidates = [base[name] for base in named if name in base]
        if not candidates:
            candidates = [raw for base in named for raw in base.values()]
        if not any(_is_loaded_as(raw, array) for raw in candidates):
            raise Inconclusive(
                f"the adapter was trained on another {name} than your --base has, so the two "
                "together are not the proof's model. Compare the merged model, or the file from "
                "`polstore export`."
            )


class _Merge(NamedTuple):
    """A layer's weight with its adapter merged in: `base + scale * up @ down`."""

    base: Expected
    down: Expected
    up: Expected
    usage: Usage

    def _product(self, up: Tensor, down: Tensor) -> Tensor:
        made = up.flatten(1) @ down.flatten(1)
        return (made.T if self.usage.transposed else made).reshape(self.base.shape)

    def tensor(self) -> Tensor:
        base = self.base.tensor()
        change = self._product(self.up.tensor().float(), self.down.tensor().float())
        return (base + change * self.usage.scale).to(base.dtype)

    def fits(self, theirs: Tensor) -> bool:
        """Whether `theirs` is this merge. It may have been made in half precision, and widened."""
        if not theirs.is_floating_point():
            return False
        up = self.up.tensor()
        down = self.down.tensor()
        for dtype in dict.fromkeys([theirs.dtype, torch.bfloat16, torch.float16]):
            narrowed = theirs.to(dtype)
            if not narrowed.to(theirs.dtype).equal(theirs):
                continue
            if self._is_merge(narrowed, up, down):
                return True
            if dtype.itemsize == 2 and self._is_merge(narrowed, up.to(dtype), down.to(dtype)):
                return True
        return False

    def _is_merge(self, theirs: Tensor, up: Tensor, down: Tensor) -> bool:
        """Whether merging these factors gives `theirs`, under some choice of type at each step.

        Only the sum inside the product may be off, by as much as float32 allows. A general slack of
        one unit in the last place would be too much, since half precision could hide a whole
        fine-tuning in that.
        """
        base = self.base.tensor()
        exact = self._product(up.double(), down.double())
        slack = self._product(up.double().abs(), down.double().abs()) * (len(down) + 2) * 2.0**-24
        if scale := abs(self.usage.scale):
            slack = within_rounding(slack * scale, base.double() + exact * self.usage.scale) / scale

        def merge(types: Sequence[torch.dtype], made: Tensor) -> Tensor:
            of_product, of_change, of_base = types
            change = (made.to(of_product).double() * self.usage.scale).float().to(of_change)
            total = (base.to(of_base).double() + change.double()).float()
            return total.to(of_base).to(theirs.dtype).float()

        narrow = dict.fromkeys([torch.float32, up.dtype, base.dtype, theirs.dtype])
        base_types = dict.fromkeys([base.dtype, theirs.dtype, torch.float32])
        for types in product(narrow, narrow, base_types):
            ends = merge(types, exact - slack), merge(types, exact + slack)
            values = theirs.float()
            if values.clamp(torch.minimum(*ends), torch.maximum(*ends)).equal(values):
                return True
        return False
