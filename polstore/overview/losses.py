"""Reads a graph's loss as a sum of terms, and writes that as a formula."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from polstore.overview.graphs import argument, name_of, source
from polstore.proof import documents as d

# By operator: the loss's name in torch.nn.functional, and the place of its `ignore_index`.
_KNOWN = {
    "cross_entropy_loss": ("cross_entropy", 4),
    **dict.fromkeys(("nll_loss", "nll_loss_nd"), ("nll_loss", 4)),
    **dict.fromkeys(("nll_loss_forward", "nll_loss2d_forward"), ("nll_loss", 4)),
    **{
        name: (name, None)
        for name in (
            *("mse_loss", "l1_loss", "smooth_l1_loss", "huber_loss", "kl_div", "_ctc_loss"),
            *("binary_cross_entropy", "binary_cross_entropy_with_logits"),
        )
    },
}
_TRANSPARENT = """
_to_copy to type_as view reshape _unsafe_view flatten squeeze unsqueeze contiguous clone alias
getitem expand t transpose permute slice
"""
# A formula leaves out these casts and views.
_PASSED = {*_TRANSPARENT.split()}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
_LAYERS = ("addmm", "mm", "bmm", "linear", "matmul", "convolution", "conv2d", "embedding")
_FILLING = ("aten.copy_.", "aten.add_.", "aten.index_put_.", "aten.addmm_.")
# A formula shows operators nested this deep.
_DEPTH = 5
# Sums and products are taken apart for this many nodes at most.
_TERMS = 64


class Term(NamedTuple):
    """One summand of a loss: `factor` times the expression `text`.

    `name` is that of a known loss, or empty. `slots` are the places of a trace's logged numbers
    that also multiply it.
    """

    factor: float
    slots: tuple[int, ...]
    name: str
    text: str
    smoothing: float = 0.0


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


class _Reader:
    """Reads expressions off a graph.

    Its methods take a `value`, which is an argument of the node with the index `before`.
    """

    def __init__(self, graph: d.Graph) -> None:
        self._graph = graph
        self._left = _TERMS
        # For each node, whether it depends on the weights, and whether on the batch.
        self._depends: list[tuple[bool, bool]] = []
        # Nodes that a later one fills in place. Their own operands say nothing of their values.
        self._filled = {
            self._through_views(argument(node, 0), at)
            for at, node in enumerate(graph.nodes)
            if node.op.startswith(_FILLING)
        }
        for at, node in enumerate(graph.nodes):
            earlier = [self._depends[each] for each in self._operands(node.args, at)]
            if at in self._filled:
                earlier.append((True, True))
            on_weights = node.op == "state" or any(weights for weights, _ in earlier)
            on_batch = node.op == "input" or any(batch for _, batch in earlier)
            self._depends.append((on_weights, on_batch))

    def _operands(self, values: Sequence[Any], before: int) -> Iterator[int]:
        for value in values:
            if isinstance(value, list):
                yield from self._operands(value, before)
            elif (found := source(self._graph, value, before)) is not None:
                yield found

    def _through_views(self, value: Any, before: int) -> int | None:
        """Return the index of the node behind a value's casts and views, or None for a literal."""
        at = source(self._graph, value, before)
        while at is not None and name_of(self._graph.nodes[at]) in _PASSED:
            inner = source(self._graph, argument(self._graph.nodes[at], 0), at)
            if inner is None:
                break
            at = inner
        return at

    def text(self, value: Any, before: int, depth: int = _DEPTH) -> str:
        """Return a value as a formula, `depth` operators deep. The model's layers read "output"."""
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return self.text(value[0], before, depth) + (", ..." if len(value) > 1 else "")
        at = self._through_views(value, before)
        if at is None:
            if _is_number(value):
                return f"{value:.4g}"
            return "a logged number" if isinstance(value, dict) and "slot" in value else ""
        node = self._graph.nodes[at]
        on_weights, on_batch = self._depends[at]
        name = name_of(node)
        if name in ("input", "constant"):
            kind = "batch" if name == "input" else name
            place = node.args[-1] if node.args else "?"
            return f"{kind}[{place}]"
        if name == "state":
            return str(argument(node, 0)).removeprefix("model/")
        if on_weights and on_batch and (name in _LAYERS or at in self._filled or not depth):
            return "output"
        if not depth:
            if on_weights:
                return "weights"
            return "batch" if on_batch else "..."
        is_plain = name in _SIGNS or name in ("eq", "ne", "gt", "lt", "ge", "le")
        shown = [a for a in node.args if is_plain or isinstance(a, dict | list)]
        texts = [self.text(each, at, depth - 1) for each in shown[:3]]
        texts = [text for text in texts if text]
        if name == "neg" and texts:
            return texts[0][1:] if texts[0].startswith("-") else f"-{texts[0]}"
        if name == "masked_fill" and len(texts) == 2 and "-100" in texts[1]:
            return f"{texts[0]} at each label"
        if name in _SIGNS and len(texts) == 2:
            return f"({texts[0]} {_SIGNS[name]} {texts[1]})"
        return f"{name.lstrip('_')}({', '.join(texts)})"

    def _known(self, at: int, factor: float, slots: tuple[int, ...]) -> Term:
        """Return the term for a node that is one of torch's own losses."""
        node = self._graph.nodes[at]
        name, ignoring = _KNOWN[name_of(node)]
        output = self._through_views(argument(node, 0), at)
        if name == "nll_loss" and output and "log_softmax" in self._graph.nodes[output].op:
            name = "cross_entropy"
        parts = ["output", self.text(argument(node, 1), at)]
        if ignoring:
            weight = argument(node, 2, "weight")
            if isinstance(weight, dict):
                parts.append(f"weight={self.text(weight, at)}")
            ignored = argument(node, ignoring, "ignore_index")
            if ignored not in (None, -100):
                parts.append(f"ignore_index={ignored}")
        smoothing = argument(node, 5, "label_smoothing") if "entropy_loss" in node.op else 0
        smoothing = smoothing if _is_number(smoothing) else 0
        return Term(factor, slots, name, f"{name.lstrip('_')}({', '.join(parts)})", smoothing)

    def _scaled(self, at: int, factor: float, slots: tuple[int, ...]) -> list[Term] | None:
        """Return the terms of a node that scales by a number or divides by a count, or None."""
        node = self._graph.nodes[at]
        name = name_of(node)
        scaled = argument(node, 0)
        by = argument(node, 1)
        if _is_number(by) and (by or name == "mul"):
            return self.terms(scaled, at, factor * by if name == "mul" else factor / by, slots)
        if isinstance(by, dict) and type(by.get("slot")) is int:
            return self.terms(scaled, at, factor, (*slots, by["slot"]))
        divisor = source(self._graph, by, at)
        if name == "div" and divisor is not None and not self._depends[divisor][0]:
            terms = self.terms(scaled, at, factor, slots)
            return [term._replace(text=f"{term.text} / a count") for term in terms]
        return None

    def terms(self, value: Any, before: int, factor: float, slots: tuple[int, ...]) -> list[Term]:
        """Return the summands of a value, each multiplied by `factor` and those `slots`."""
        self._left -= 1
        at = self._through_views(value, before)
        if at is None:
            return []
        node = self._graph.nodes[at]
        name = name_of(node)
        first = argument(node, 0)
        if name in _KNOWN:
            return [self._known(at, factor, slots)]
        if self._left > 0 and name in ("add", "sub"):
            alpha = node.kwargs.get("alpha", 1)
            sign = (alpha if _is_number(alpha) else 1) * (-1 if name == "sub" else 1)
            second = self.terms(argument(node, 1), at, sign * factor, slots)
            return self.terms(first, at, factor, slots) + second
        if self._left > 0 and name == "neg":
            return self.terms(first, at, -factor, slots)
        if self._left > 0 and name in ("mul", "div"):
            scaled = self._scaled(at, factor, slots)
            if scaled:
                return scaled
        text = self.text(value, before)
        is_l1 = text.startswith("mean(abs((") and " - batch[" in text
        return [Term(factor, slots, "l1_loss" if is_l1 else "", text)]


def _with_smoothing(terms: list[Term]) -> list[Term]:
    """Return the terms, joined into one if they are a cross entropy with label smoothing.

    A trace spells smoothing out, as a small share of the sum of all log-probabilities.
    """
    if len(terms) != 2 or not any("log_softmax" in term.text for term in terms):
        return terms
    main, spread = sorted(terms, key=lambda term: -abs(term.factor))
    is_usual = main.name == "cross_entropy" or "gather(" in main.text
    if not (is_usual and not spread.name and "sum(" in spread.text and main.slots == spread.slots):
        return terms
    # A loss of several batches is divided by their number.
    batches = int(1 / abs(main.factor)) if 1e-6 < abs(main.factor) < 1 else 1
    smoothing = round(1 - abs(main.factor) * batches, 9)
    if not 0 < smoothing <= 0.5:
        return terms
    text = main.text if main.name else "cross_entropy(output, labels)"
    return [Term(main.factor / (1 - smoothing), main.slots, "cross_entropy", text, smoothing)]


def terms_of(graph: d.Graph) -> list[Term]:
    """Return the terms of the graph's first loss, or none if it has no loss."""
    ends = (at for at, node in enumerate(graph.nodes) if node.op in ("loss", "return"))
    end = next(ends, None)
    if end is None:
        return []
    return _with_smoothing(_Reader(graph).terms(argument(graph.nodes[end], 0), end, 1.0, ()))


def smoothing_of(terms: Sequence[Term]) -> float:
    """Return the first label smoothing among the terms that is at most 0.5, or else 0."""
    return next((term.smoothing for term in terms if 0 < term.smoothing <= 0.5), 0.0)


def formula(terms: Sequence[Term]) -> str:
    """Return the sum of the terms as text."""
    text = ""
    for term in terms:
        size = f"{abs(term.factor):.4g}"
        factors = [] if size == "1" else [size]
        if term.slots:
            factors.append("a logged number")
        smoothed = f" with label smoothing {term.smoothing:g}" if term.smoothing else ""
        text += f" {'-' if term.factor < 0 else '+'} {' * '.join([*factors, term.text])}{smoothed}"
    return text.removeprefix(" +").strip()
