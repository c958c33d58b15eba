"""Decides where a run needs waypoints. Takes numbers and returns decisions.

A waypoint is a state stored inside an interval, and a leg is the steps between two stored states.
In a *probed* interval the leg so far gets a *trial* now and then: it is replayed from nudged
weights. It ends at a waypoint once its error nears `AIM`. Other intervals are cut as the last trial
suggests.

The first interval is probed, and up to three more while the errors are notable. After that come
intervals 16, 64, 256 and so on. A GPU that does not repeat itself cannot make an earlier state
again, so there spare states are saved in advance, and `gc` removes those that were not needed. With
`self_check=False`, or with `keep_every` or `keep_data=False` on a device that repeats itself,
waypoints come only from a challenge.
"""

import math

from polstore.replay.legs import AIM
from polstore.replay.tolerance import LEG_CAP

# From one trial to the next, a leg grows by at least this factor.
_LEAST_GROWTH = 1.25
# And by at most this one.
_MOST_GROWTH = 4
# An error mostly grows with this power of a leg's length.
_USUAL_POWER = 2
# At worst it grows with this one.
_WORST_POWER = 4
# An interval that is not probed is cut into no more legs than this.
MOST_LEGS = 8
# A trial's error counts as at least this much.
_ROUNDING = 1e-7
# This many intervals are probed at a run's beginning, as long as their errors are notable.
_EARLY = 4
# An error above this is notable.
_NOTABLE = 0.01


def next_probe(index: int, *, repeats: bool, is_cut: bool = False) -> int:
    """Return the number of the next interval to probe after interval `index`.

    A device that `repeats` itself can add waypoints later, so it is probed ever more rarely, though
    sooner if intervals are being cut into legs (`is_cut`).
    """
    if repeats and not is_cut:
        return max(4 * index, 16)
    later = max(2 * index, index + 4)
    return later if repeats else min(later, index + 32)


def is_early_and_sensitive(index: int, error: float) -> bool:
    """Whether the next interval is worth probing too. Chaos may come as a plateau ends."""
    return index + 1 < _EARLY and error > _NOTABLE


class Pacer:
    """Schedules the trials and waypoints of intervals of `every` steps, from interval `index` on.

    Steps are counted from the start of the current interval. `start` is where the current leg
    began.
    """

    def __init__(self, every: int, index: int) -> None:
        self._every = every
        self._index = index
        self._next_probe = index
        # How many steps a leg may have, going by the last trial.
        self._reach = 1.0
        # The reach at the end of the probed interval before this one.
        self._reach_before = 1.0
        # How many trials in a row found even a single step too chaotic.
        self._hopeless = 0
        self._is_stopped = False
        self._begin()

    def _begin(self) -> None:
        self.is_probed = self._index >= self._next_probe
        self._worst = 0.0
        if self.is_probed:
            self._is_stopped = False
        self.cut(0)

    def _plan(self, length: float) -> None:
        """Make the next trial or waypoint due when the current leg has `length` steps."""
        end = self.start + max(int(length), 1)
        if self.is_probed:
            # The last step of an interval ends at a checkpoint, and is never tried.
            end = min(end, self._every - 1)
        self._due = end if end > self.start else self._every

    @property
    def legs(self) -> int:
        """The number of legs into which an interval that is not probed is cut."""
        return 1 if self._is_stopped else min(math.ceil(self._every / self._reach), MOST_LEGS)

    @property
    def is_hopeless(self) -> bool:
        """Whether even single steps are too chaotic."""
        return self._hopeless >= 2

    def is_due(self, done: int) -> bool:
        """Whether a trial or a waypoint is due after `done` steps."""
        return self._due <= done < self._every

    def stop(self) -> None:
        """Plan no more trials or waypoints until the next probed interval."""
        self._due = self._every
        self._is_stopped = True

    def cut(self, done: int) -> None:
        """Begin a new leg after `done` steps."""
        self.start = done
        self._last_trial = (0, 0.0)
        self._plan(self._reach if self.is_probed else math.ceil(self._every / self.legs))

    def _length_if_exponential(self, length: int, error: float) -> float:
        """Return how long the leg may be if its error goes on growing exponentially."""
        shorter, smaller = self._last_trial
        if not 0 < smaller < error < AIM:
            return math.inf
        return length + (length - shorter) * math.log(AIM / error) / math.log(error / smaller)

    def sudden_above(self, done: int) -> float:
        """Return the error above which a trial after `done` steps counts as sudden: it has then
        grown faster since the last trial than the worst power of the leg's length."""
        shorter, smaller = self._last_trial
        grown = smaller * ((done - self.start) / shorter) ** _WORST_POWER if shorter else math.inf
        return max(grown, _NOTABLE)

    def needs_cut(self, done: int, error: float, *, can_mend: bool = True) -> bool:
        """Take the `error` of a trial after `done` steps, and return whether the leg must end here.
        If not, plan the next trial.

        A leg grows more slowly unless one `can_mend` it, by adding waypoints afterwards.
        """
        length = done - self.start
        rest = self._every - self.start
        error = max(error, _ROUNDING)
        self._hopeless = self._hopeless + 1 if length == 1 and error > LEG_CAP else 0
        self._worst = max(self._worst, error)
        room = AIM / error
        self._reach = max(length * min(room ** (1 / _USUAL_POWER), _MOST_GROWTH), 1)
        safe = self._length_if_exponential(length, error)
        self._last_trial = (length, error)
        sure_length = min(length * min(room ** (1 / _WORST_POWER), _MOST_GROWTH), safe)
        if self._index == 0:
            # A run's first steps may be calm, and turn chaotic with no sign of it.
            sure_length = min(sure_length, 2 * length)
        least = max(_LEAST_GROWTH * length, length + 1)
        if self.is_hopeless:
            self.stop()
        elif rest <= sure_length or (length == rest - 1 and room >= 1):
            self._due = self._every
            self._reach = max(self._reach, rest)
        elif self._reach >= least:
            # A leg that cannot be made again can only be cut where it was last tried.
            careful = min(max(safe, least + 1), 2 * length if error > _NOTABLE else math.inf)
            self._plan(self._reach if can_mend else min(self._reach, careful))
        else:
            return True
        return False

    def end_interval(self, *, repeats: bool) -> None:
        """Move on to the next interval. After a probed one, choose which to probe next."""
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
