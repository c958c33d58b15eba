"""How long a stock optimizer remembers, going by the settings in the logs."""

import numpy as np

from polstore.progress.pieces import Floats
from polstore.proof import documents as d
from polstore.recipe.state.optimizers import KINDS
from polstore.replay.momentum import Setting

# For each field of state, the settings that can say what share of it each step keeps.
_DECAYS = {
    "momentum_buffer": ("momentum",),
    "exp_avg": ("betas.0",),
    "exp_avg_sq": ("betas.1",),
    "square_avg": ("alpha", "rho"),
    "acc_delta": ("rho",),
    "grad_avg": ("alpha",),
}


class Retention:
    """A function that says how much of an optimizer's state outlasts each span between two kept
    checkpoints.

    `setting` gives a group's setting at each of the run's `total` steps that updated it, and
    `steps` are the steps of the kept checkpoints.
    """

    def __init__(
        self,
        recipe: d.Recipe,
        setting: Setting,
        total: int,
        steps: list[int],
    ) -> None:
        self._recipe = recipe
        self._setting = setting
        self._total = total
        self._steps = np.array(steps) - steps[0]
        self._known: dict[tuple[int, int, str], Floats] = {}

    def __call__(self, key: str) -> Floats | None:
        """Return the share of the state `key` that outlasts each span, or None if no setting
        says."""
        index, parameter, field = d.split_optimizer_key(key)
        optimizer = self._recipe.optimizers[int(index)]
        if optimizer.kind not in KINDS:
            return None
        if field == "sum":  # Adagrad forgets nothing.
            return np.ones(len(self._steps) - 1)
        group = next(n for n, g in enumerate(optimizer.groups) if parameter in g.parameters)
        for name in _DECAYS.get(field, ()):
            if name.partition(".")[0] in optimizer.groups[group].settings:
                return self._shares(int(index), group, name)
        return None

    def _shares(self, optimizer: int, group: int, name: str) -> Floats:
        """Return the product of the decay setting `name` over the steps of each span."""
        if (optimizer, group, name) not in self._known:
            logs = np.zeros(self._total + 1)
            for step, value in self._setting(optimizer, group, name):
                # At a momentum of exactly 0, torch leaves the buffer as it is.
                if isinstance(value, int | float) and (value or name != "momentum"):
                    logs[step + 1] += np.log(min(max(value, 1e-30), 1))
            self._known[optimizer, group, name] = np.exp(np.diff(np.cumsum(logs)[self._steps]))
        return self._known[optimizer, group, name]
