"""Export fixes the Python values in a loss. This notices when one has changed since."""

from collections.abc import Callable

from torch import Tensor

from polstore.record.graphs import Before, Call, Comparison, Graphs

DRIFTED = "a Python value in loss_fn changed, which its graph fixes. Pass it in the batch."


class Drift:
    """Each graph that an interval uses is compared with loss_fn once, at the interval's end."""

    def __init__(self, graphs: Graphs, on_problem: Callable[[str], None]) -> None:
        self._graphs, self._on_problem = graphs, on_problem
        # Those whose numbers are still on a GPU. The background reads them.
        self.pending: list[Comparison] = []
        # For each graph that this interval used and has not compared since, a batch.
        self.unconfirmed: dict[int, Call] = {}

    def confirm(self, graph: int, before: Before, loss: Tensor) -> None:
        """Compare the graph with a loss that training has just computed."""
        self.unconfirmed.pop(graph, None)
        comparison = self._graphs.compare(graph, before, loss)
        if not comparison.real.is_cpu:
            self.pending.append(comparison)
        elif problem := comparison.problem():
            self._on_problem(f"{problem}.")

    def found(self) -> bool:
        """Compare the other graphs, which takes a forward pass each."""
        unconfirmed, self.unconfirmed = self.unconfirmed, {}
        return any(self._graphs.has_drifted(call, graph) for graph, call in unconfirmed.items())
