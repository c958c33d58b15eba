"""A model as a tree of modules, with repeats folded."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field
from itertools import groupby
from math import prod

from polstore.proof import documents as d

_DEEPEST = 32


def model_name(hint: d.Hint) -> str:
    if hint.library == "torch.nn":
        return f"torch's {hint.name}" + " of stock layers" * (hint.name == "Sequential")
    owner = "transformers'" if hint.library == "transformers" else f"{hint.library}'s"
    return f"{owner} {hint.name}" + " with LoRA" * bool(hint.lora)


@dataclass
class _Module:
    """`shapes` are those of its own parameters. The counts include its children's."""

    kind: str = ""
    shapes: list[tuple[int, ...]] = field(default_factory=list)
    children: dict[str, "_Module"] = field(default_factory=dict)
    values: int = 0
    trained: int = 0

    def path_to(self, name: str) -> list["_Module"]:
        path = [self]
        for part in name.split(".", _DEEPEST) if name else ():
            path.append(path[-1].children.setdefault(part, _Module()))
        return path

    @property
    def form(self) -> Hashable:
        inner = tuple(child.form for child in self.children.values())
        return self.kind, (*self.shapes,), self.trained, inner

    @property
    def label(self) -> str:
        parts = [self.kind] * bool(self.kind)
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
    for _, group in groupby(module.children.items(), lambda item: item[1].form):
        alike = [*group]
        name, child = alike[0]
        if len(alike) > 1:
            names = [each for each, _ in alike]
            name = f"{name}..{names[-1]}" if name.isdigit() else ", ".join(names)
        # A module that only holds one other is put on the same line.
        while len(child.children) == 1 and not child.shapes and len(alike) == 1:
            [(inner, only)] = child.children.items()
            name = f"{name}.{inner}"
            child = only
        times = f"{len(alike)} x " * (len(alike) > 1)
        count = child.count and f" ({child.count}{' each' * (len(alike) > 1)})"
        yield f"{indent}{name}: {times}{child.label}{count}"
        if depth > 1:
            yield from _lines(child, f"{indent}  ", depth - 1)


def tree(recipe: d.Recipe, hint: d.Hint | None, trained: Collection[str], most: int) -> list[str]:
    """As deep as fits into `most` lines. The classes are the prover's words, and the sizes not."""
    top = _Module()
    for name, kind in hint.modules if hint else ():
        top.path_to(name)[-1].kind = kind
    for slot in recipe.tensors:
        if slot.role == "parameter" and not slot.same_as:
            path = top.path_to(slot.name.rpartition(".")[0])
            size = prod(slot.layout.shape)
            path[-1].shapes.append(slot.layout.shape)
            for module in path:
                module.values += size
                module.trained += size * (slot.name in trained)
    lines = [*_lines(top, "  ", 1)]
    for depth in range(2, _DEEPEST):
        deeper = [*_lines(top, "  ", depth)]
        if len(deeper) > most or deeper == lines:
            break
        lines = deeper
    if len(lines) > most:
        lines[most - 1 :] = [f"  and {len(lines) - most + 1} more modules"]
    return [f"{top.label or 'A model'} ({top.count})", *lines]
