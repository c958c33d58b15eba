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
_PASSED = {*_TRANSPARENT.split()}
_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**"}
_LAYERS = ("addmm", "mm", "bmm", "linear", "matmul", "convolution", "conv2d", "embedding")
_FILLING = ("aten.copy_.", "aten.add_.", "aten.index_put_.", "aten.addmm_.")
_DEPTH = 5
_TERMS = 64


class Term(NamedTuple):
    """`name` is a known loss's, or empty. A `factor` that is not fixed has `slots` in the logs."""

    factor: float
    slots: tuple[int, ...]
    name: str
    text: str
    smoothing: float = 0.0


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e300


class _Reader:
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
            earlier += [(True, True)] * (at in self._filled)
            on_weights = node.op == "state" or any(each[0] for each in earlier)
            self._depends.append((on_weights, node.op == "input" or any(e[1] for e in earlier)))

    def _operands(self, values: Sequence[Any], before: int) -> Iterator[int]:
        for value in values:
            if isinstance(value, list):
                yield from self._operands(value, before)
            elif (found := source(self._graph, value, before)) is not None:
                yield found

    def _through_views(self, value: Any, before: int) -> int | None:
        at = source(self._graph, value, before)
        while at is not None and name_of(self._graph.nodes[at]) in _PASSED:
            inner = source(self._graph, argument(self._graph.nodes[at], 0), at)
            if inner is None:
                break
            at = inner
        return at

    def text(self, value: Any, before: int, depth: int = _DEPTH) -> str:
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return self.text(value[0], before, depth) + ", ..." * (len(value) > 1)
        if (at := self._through_views(value, before)) is None:
            is_slot = isinstance(value, dict) and "slot" in value
            return f"{value:.4g}" if _is_number(value) else "a logged number" if is_slot else ""
        node = self._graph.nodes[at]
        (on_weights, on_batch) = self._depends[at]
        name = name_of(node)
        if name in ("input", "constant"):
            return f"{'batch' if name == 'input' else name}[{(node.args or ['?'])[-1]}]"
        if name == "state":
            return str(argument(node, 0)).removeprefix("model/")
        if on_weights and on_batch and (name in _LAYERS or at in self._filled or not depth):
            return "output"
        if not depth:
            return "weights" if on_weights else "batch" if on_batch else "..."
        is_plain = name in _SIGNS or name in ("eq", "ne", "gt", "lt", "ge", "le")
        shown = [a for a in node.args if is_plain or isinstance(a, dict | list)]
        texts = [text for each in shown[:3] if (text := self.text(each, at, depth - 1))]
        if name == "neg" and texts:
            return texts[0][1:] if texts[0].startswith("-") else f"-{texts[0]}"
        if name == "masked_fill" and len(texts) == 2 and "-100" in texts[1]:
            return f"{texts[0]} at each label"
        if name in _SIGNS and len(texts) == 2:
            return f"({texts[0]} {_SIGNS[name]} {texts[1]})"
        return f"{name.lstrip('_')}({', '.join(texts)})"

    def _known(self, at: int, factor: float, slots: tuple[int, ...]) -> Term:
        node = self._graph.nodes[at]
        name, ignoring = _KNOWN[name_of(node)]
        output = self._through_views(argument(node, 0), at)
        if name == "nll_loss" and output and "log_softmax" in self._graph.nodes[output].op:
            name = "cross_entropy"
        parts = ["output", self.text(argument(node, 1), at)]
        if ignoring and isinstance(argument(node, 2, "weight"), dict):
            parts.append(f"weight={self.text(argument(node, 2, 'weight'), at)}")
        if ignoring and (ignored := argument(node, ignoring, "ignore_index")) not in (None, -100):
            parts.append(f"ignore_index={ignored}")
        smoothing = argument(node, 5, "label_smoothing") if "entropy_loss" in node.op else 0
        smoothing = smoothing if _is_number(smoothing) else 0
        return Term(factor, slots, name, f"{name.lstrip('_')}({', '.join(parts)})", smoothing)

    def _scaled(self, at: int, factor: float, slots: tuple[int, ...]) -> list[Term] | None:
        """The terms of a product with a number, or of a quotient by one or by a count."""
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
        self._left -= 1
        if (at := self._through_views(value, before)) is None:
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
        if self._left > 0 and name in ("mul", "div") and (found := self._scaled(at, factor, slots)):
            return found
        text = self.text(value, before)
        is_l1 = text.startswith("mean(abs((") and " - batch[" in text
        return [Term(factor, slots, "l1_loss" if is_l1 else "", text)]


def _with_smoothing(terms: list[Term]) -> list[Term]:
    """A trace spells label smoothing out, as a small share of the sum of all log-probabilities."""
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
    """Of the first loss that it runs backward from."""
    ends = (at for at, node in enumerate(graph.nodes) if node.op in ("loss", "return"))
    if (end := next(ends, None)) is None:
        return []
    return _with_smoothing(_Reader(graph).terms(argument(graph.nodes[end], 0), end, 1.0, ()))


def smoothing_of(terms: Sequence[Term]) -> float:
    return next((term.smoothing for term in terms if 0 < term.smoothing <= 0.5), 0.0)


def formula(terms: Sequence[Term]) -> str:
    text = ""
    for term in terms:
        size = f"{abs(term.factor):.4g}"
        factors = [size] * (size != "1") + ["a logged number"] * bool(term.slots)
        smoothed = f" with label smoothing {term.smoothing:g}" if term.smoothing else ""
        text += f" {'-' if term.factor < 0 else '+'} {' * '.join([*factors, term.text])}{smoothed}"
    return text.removeprefix(" +").strip()
