"""Decides where a run needs waypoints. Takes numbers and returns decisions.

In a *probed* interval the leg so far is tried now and then: replayed from nudged weights. It ends
at a waypoint once its error nears the aim. Other intervals are cut as the last trial suggests.
"""

import math

from polstore.replay.legs import AIM
from polstore.replay.tolerance import LEG_CAP

# From one trial to the next, a leg grows by at least and at most these factors.
_LEAST_GROWTH = 1.25
_MOST_GROWTH = 4
# An error mostly grows with the square of a leg's length, and at worst with its fourth power.
_USUAL_POWER = 2
_WORST_POWER = 4
# An interval that is not probed is cut into no more legs than this.
MOST_LEGS = 8
_ROUNDING = 1e-7
# This many intervals are probed at a run's beginning, if its errors are above that.
_EARLY = 4
_NOTABLE = 0.01


def next_probe(index: int, *, repeats: bool, is_cut: bool = False) -> int:
    """A device that `repeats` itself can add waypoints later, so it looks ever more rarely."""
    if repeats and not is_cut:
        return max(4 * index, 16)
    later = max(2 * index, index + 4)
    return later if repeats else min(later, index + 32)


def is_early_and_sensitive(index: int, error: float) -> bool:
    """Whether the next interval is worth probing too. Chaos may come as a plateau ends."""
    return index + 1 < _EARLY and error > _NOTABLE


class Pacer:
    """Steps are counted from the start of the current interval."""

    def __init__(self, every: int, index: int) -> None:
        self._every = every
        self._index = index
        self._next_probe = index
        # How long a leg may be, by the last trial, and by that before this interval.
        self._reach = self._reach_before = 1.0
        self._hopeless = 0
        self._is_stopped = False
        self._begin()

    def _begin(self) -> None:
        self.is_probed = self._index >= self._next_probe
        self._worst, self._is_stopped = 0.0, self._is_stopped and not self.is_probed
        self.cut(0)

    def _plan(self, length: float) -> None:
        """The last step of an interval ends at a checkpoint, and is never tried."""
        end = self.start + max(int(length), 1)
        self._due = min(end, self._every - 1) if self.is_probed else end
        self._due = self._due if self._due > self.start else self._every

    @property
    def legs(self) -> int:
        """How many an interval that is not probed has."""
        return 1 if self._is_stopped else min(math.ceil(self._every / self._reach), MOST_LEGS)

    @property
    def is_hopeless(self) -> bool:
        """Whether even single steps are too chaotic."""
        return self._hopeless >= 2

    def is_due(self, done: int) -> bool:
        return self._due <= done < self._every

    def stop(self) -> None:
        """No more trials or waypoints until the next probed interval."""
        self._due = self._every
        self._is_stopped = True

    def cut(self, done: int) -> None:
        self.start = done
        self._last_trial = (0, 0.0)
        self._plan(self._reach if self.is_probed else math.ceil(self._every / self.legs))

    def _if_exponential(self, length: int, error: float) -> float:
        """How long the leg may be if its error goes on growing by the same factor in each step."""
        shorter, smaller = self._last_trial
        if not 0 < smaller < error < AIM:
            return math.inf
        return length + (length - shorter) * math.log(AIM / error) / math.log(error / smaller)

    def sudden_above(self, done: int) -> float:
        """A larger error has grown faster since the last trial than a power of the length."""
        shorter, smaller = self._last_trial
        grown = smaller * ((done - self.start) / shorter) ** _WORST_POWER if shorter else math.inf
        return max(grown, _NOTABLE)

    def needs_cut(self, done: int, error: float, *, can_mend: bool = True) -> bool:
        """Takes a trial's result. A leg grows more slowly unless one `can_mend` it afterwards."""
        length = done - self.start
        rest = self._every - self.start
        error = max(error, _ROUNDING)
        self._hopeless = self._hopeless + 1 if length == 1 and error > LEG_CAP else 0
        self._worst = max(self._worst, error)
        room = AIM / error
        self._reach = max(length * min(room ** (1 / _USUAL_POWER), _MOST_GROWTH), 1)
        safe = self._if_exponential(length, error)
        self._last_trial = (length, error)
        surely = min(length * min(room ** (1 / _WORST_POWER), _MOST_GROWTH), safe)
        # A run's first steps may be calm, and turn chaotic with no sign of it.
        surely = surely if self._index else min(surely, 2 * length)
        least = max(_LEAST_GROWTH * length, length + 1)
        if self.is_hopeless:
            self.stop()
        elif rest <= surely or (length == rest - 1 and room >= 1):
            self._due, self._reach = self._every, max(self._reach, rest)
        elif self._reach >= least:
            # A leg that cannot be made again can only be cut where it was last tried.
            careful = min(max(safe, least + 1), 2 * length if error > _NOTABLE else math.inf)
            self._plan(self._reach if can_mend else min(self._reach, careful))
        else:
            return True
        return False

    def end_interval(self, *, repeats: bool) -> None:
        if self.is_probed:
            is_cut = self.legs > 1
            # While the chaos of a run's beginning fades, each interval is probed.
            is_fading = is_cut and self._reach >= 1.5 * self._reach_before
            is_fading |= is_early_and_sensitive(self._index, self._worst)
            later = next_probe(self._index, repeats=repeats, is_cut=is_cut)
            self._next_probe = self._index + 1 if is_fading else later
            self._reach_before = self._reach
        self._index += 1
        self._begin()
