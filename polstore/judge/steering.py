"""Whether errors that each pass the tolerance make the model when taken together."""

from collections.abc import Mapping, Sequence

from polstore.judge.evidence import Near, Steering
from polstore.judge.sample import LEVELS


def shares(pulls: Sequence[float], chances: Sequence[float]) -> Steering:
    """Add up the errors' `pulls` toward the last weights. Each replayed interval also stands for
    those that could have been drawn in its place, according to its chance of being drawn."""
    seen = sum(pulls)
    # No single draw stands for more than its own part of the way.
    unseen = [
        max(min(pull * (1 / chance - 1), 1 / LEVELS), -1 / LEVELS)
        for pull, chance in zip(pulls, chances, strict=True)
    ]
    toward = sum(x for x in unseen if x > 0)
    away = -sum(x for x in unseen if x < 0)
    # Rounding pulls both ways alike, and a few draws can agree by chance.
    return Steering(seen + max(toward - 3 * away - 1 / LEVELS, 0), abs(seen) + toward)


def of(inexact: Mapping[int, Near], chances: Mapping[int, float]) -> Steering:
    """Return the steering of the inexact replays, by distance or by signs, whichever is more."""
    drawn = [chances.get(index, 1.0) for index in inexact]
    raw = shares([each.pull for each in inexact.values()], drawn)
    signs = shares([each.sign_pull for each in inexact.values()], drawn)
    return Steering(max(raw.beyond_chance, signs.beyond_chance), max(raw.at_most, signs.at_most))
