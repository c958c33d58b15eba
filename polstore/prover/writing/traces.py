"""Gives traced steps their graphs, off the training thread."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from itertools import chain

import torch

from polstore.proof import documents as d
from polstore.prover.build import put_constants
from polstore.prover.observe.live import Captured, LiveStep, LiveTrace
from polstore.prover.observe.trace.templates import Family, Fitted, Source
from polstore.store.objects import Store


class Templates:
    """The graphs made so far for traced steps, grouped by form and by where the tensors come
    from."""

    def __init__(self, store: Store, device: torch.device) -> None:
        self._store = store
        self._device = device
        self._families: dict[Hashable, Family] = {}

    def _source(self, source: d.Node | Captured) -> Source:
        """Return a source as a graph names it. A constant is stored the first time that it is
        met."""
        if isinstance(source, d.Node):
            return source
        if source.array is None:
            [source.array] = put_constants([source.tensor], self._store)
            if source.is_weight:  # A teacher need not be in memory twice.
                source.value = None
        return source.array

    def fit(self, steps: Iterable[LiveStep]) -> dict[LiveTrace, Fitted]:
        """Return each trace in these steps with the graph that fits it, making new graphs as
        needed."""
        alike: defaultdict[Family, list[LiveTrace]] = defaultdict(list)
        for trace in chain.from_iterable(step.operations for step in steps):
            if not isinstance(trace, LiveTrace):
                continue
            sources = [*map(self._source, trace.sources)]
            # The family holds the form, so its id stays its own.
            key = id(trace.form), *(repr(s.args) if isinstance(s, d.Node) else s for s in sources)
            if key not in self._families:
                self._families[key] = Family(trace.form, sources, self._device)
            alike[self._families[key]].append(trace)
        fitted: dict[LiveTrace, Fitted] = {}
        for family, traces in alike.items():
            fitted.update(zip(traces, family.fit([each.row for each in traces]), strict=True))
        return fitted
