"""A model as a tree of modules, with repeats folded."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from math import prod

from polstore.proof import documents as d

_DEEPEST = 32


def model_name(hint: d.Hint) -> str:
    """Return the model that a hint names, in words such as "timm's resnet18"."""
    if hint.library == "torch.nn":
        layers = " of stock layers" if hint.name == "Sequential" else ""
        return f"torch's {hint.name}{layers}"
    owner = "transformers'" if hint.library == "transformers" else f"{hint.library}'s"
    adapter = " with LoRA" if hint.lora else ""
    return f"{owner} {hint.name}{adapter}"


@dataclass
class _Module:
    """A module in the tree. `shapes` are those of its own parameters, while the counts of `values`
    and of `trained` ones include its children's."""

    kind: str = ""
    shapes: list[tuple[int, ...]] = field(default_factory=list)
    children: dict[str, "_Module"] = field(default_factory=dict)
    values: int = 0
    trained: int = 0

    def path_to(self, name: str) -> list["_Module"]:
        """Return the modules from this one down to that dotted name, and add any missing."""
        path = [self]
        if not name:
            return path
        for part in name.split(".", _DEEPEST):
            path.append(path[-1].children.setdefault(part, _Module()))
        return path

    @property
    def form(self) -> Hashable:
        """A value that is equal for modules which can be shown as repeats of each other."""
        inner = tuple(child.form for child in self.children.values())
        return self.kind, (*self.shapes,), self.trained, inner

    @property
    def label(self) -> str:
        parts = [self.kind] if self.kind else []
        if self.shapes and not self.children:
            parts.append("x".join(map(str, self.shapes[0])))
        return " ".join(parts)

    @property
    def count(self) -> str:
        if not self.values:
            return ""
        if self.trained in (0, self.values):
            return f"{self.values:,} {'trained' if self.trained else 'frozen'}"
        return f"{self.trained:,} trained, {self.values - self.trained:,} frozen"


def _lines(module: _Module, indent: str, depth: int) -> Iterator[str]:
    """Yield the lines for a module's children, `depth` levels deep. Repeats share a line."""
    for _, group in groupby(module.children.items(), lambda item: item[1].form):
        alike = [*group]
        name, child = alike[0]
        if len(alike) > 1:
            names = [name for name, _ in alike]
            name = f"{name}..{names[-1]}" if name.isdigit() else ", ".join(names)
        # A module that only holds one other is put on the same line.
        while len(child.children) == 1 and not child.shapes and len(alike) == 1:
            [(inner, only)] = child.children.items()
            name = f"{name}.{inner}"
            child = only
        times = f"{len(alike)} x " if len(alike) > 1 else ""
        each = " each" if len(alike) > 1 else ""
        count = f" ({child.count}{each})" if child.count else ""
        yield f"{indent}{name}: {times}{child.label}{count}"
        if depth > 1:
            yield from _lines(child, f"{indent}  ", depth - 1)


def tree(recipe: d.Recipe, hint: d.Hint | None, trained: Collection[str], most: int) -> list[str]:
    """Return the model's tree as a heading and up to `most` lines, as deep as fits.

    The classes come from the hint, and so are only the prover's word. The sizes come from the
    recipe.
    """
    top = _Module()
    if hint:
        for name, kind in hint.modules:
            top.path_to(name)[-1].kind = kind
    for slot in recipe.tensors:
        if slot.role == "parameter" and not slot.same_as:
            path = top.path_to(slot.name.rpartition(".")[0])
            size = prod(slot.layout.shape)
            path[-1].shapes.append(slot.layout.shape)
            for module in path:
                module.values += size
                if slot.name in trained:
                    module.trained += size
    lines = [*_lines(top, "  ", 1)]
    for depth in range(2, _DEEPEST):
        deeper = [*_lines(top, "  ", depth)]
        if len(deeper) > most or deeper == lines:
            break
        lines = deeper
    if len(lines) > most:
        lines[most - 1 :] = [f"  and {len(lines) - most + 1} more modules"]
    return [f"{top.label or 'A model'} ({top.count})", *lines]
