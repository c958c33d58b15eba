"""Gives each random draw of a loop a seed of its own, which an auditor can derive."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from polstore.recipe.kernels import devices

# This many draws of earlier steps are remembered, at least.
_REMEMBERED = 1 << 15


class Draw(NamedTuple):
    """The seed of one random draw, and its position in the step.

    `position` is None if the loop has gone back to a draw of an earlier step.
    """

    seed: int
    position: int | None


class Draws:
    """Hands out the seed for each draw of a step.

    Each draw takes a token from the loop's own generator. When the loop sets that generator back,
    as activation checkpointing does, the token comes again, and so does the seed. Draws with and
    without gradients are counted apart, so an evaluation's shift none of training's.
    """

    def __init__(self, device: torch.device, seed_of: Callable[[int, int], int]) -> None:
        self.generators = devices.generators(device)
        self._seed_of = seed_of
        self._token = torch.zeros((), dtype=torch.int64, device="cpu")
        self._step = 0
        # How many draws this step has had with gradients on, and with them off.
        self._counts = [0, 0]
        # This step's draws, by token.
        self._current: dict[int, Draw] = {}
        # Earlier steps' seeds by token, in a newer and an older generation.
        self._earlier: list[dict[int, int]] = [{}, {}]

    def begin(self, step: int) -> None:
        if len(self._earlier[0]) > _REMEMBERED:
            self._earlier = [{}, self._earlier[0]]
        self._earlier[0].update((token, draw.seed) for token, draw in self._current.items())
        self._step = step
        self._counts = [0, 0]
        self._current = {}

    def next(self, own: torch.Generator | None = None) -> Draw:
        """Return the seed for the next draw. `own` is the generator that the loop gave it, if
        any."""
        like = self._token if own is None else self._token.to(own.device)
        token = int(like.random_(generator=own))
        if token not in self._current:
            seed = self._earlier[0].get(token) or self._earlier[1].get(token)
            if seed:
                self._current[token] = Draw(seed, None)
            else:
                kind = int(not torch.is_grad_enabled())
                position = 2 * self._counts[kind] + kind
                self._counts[kind] += 1
                self._current[token] = Draw(self._seed_of(self._step, position), position)
        return self._current[token]
