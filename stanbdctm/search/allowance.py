"""How much sampling a search may spend on a candidate with added parts.

Work is counted and not timed, so that the choice is the same on every machine. Its unit is that of
`Problem.cost`: one row in one gradient.
"""

from dataclasses import dataclass

_MOST_STEPS = 80
"""Leapfrogs for each iteration asked for, trials included. An easy model takes under ten."""

_USUAL_STEPS = 30
"""What a model with cs() takes. If that many are too costly, it is not even scored."""

_STEPS_OF_DEFAULT, _CHEAP = 150, 300_000
"""An iteration may cost so many of the default model's leapfrogs, or else so much in all. A whole
fit then takes about as long as fifteen default fits, or a quarter of a minute on two cores."""

TOO_SLOW = "would take too long to sample. budget=None allows it."


@dataclass(frozen=True)
class Allowance:
    """For a default model whose gradient has this cost."""

    default_cost: int

    def steps(self, cost: int) -> float:
        """The most leapfrogs in an iteration, for a model whose gradient has this cost."""
        return min(_MOST_STEPS, self._work / cost)

    def is_hopeless(self, cost: int) -> bool:
        """Whether such a model would pass its limit even if it sampled as well as usual."""
        return _USUAL_STEPS * cost > self._work

    @property
    def _work(self) -> int:
        return max(_STEPS_OF_DEFAULT * self.default_cost, _CHEAP)
