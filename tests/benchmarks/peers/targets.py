"""The speed targets, each a ratio between the product and its best rival."""

from dataclasses import dataclass

from .lineup import linear_name
from .measures import Figures

MEASURES = {
    "ess_per_second": "ESS a second, compiled",
    "first_seconds": "time of the first call",
    "seconds": "time, compiled",
}


@dataclass(frozen=True)
class Target:
    work: str
    peers: tuple[str, ...]
    measure: str
    bound: float

    def rivals(self, engine: str) -> tuple[str, ...]:
        return self.peers

    def ratio(self, ours: Figures, theirs: Figures) -> float:
        ratio = getattr(ours, self.measure) / getattr(theirs, self.measure)
        return ratio if self.measure == "ess_per_second" else 1 / ratio

    def is_met(self, ratio: float) -> bool:
        return ratio >= self.bound

    def __str__(self):
        return f"{self.bound:g} times" + ("" if self.measure == "ess_per_second" else " sooner")


class CostLimit(Target):
    """A cap on a model's time, as a multiple of the linear model's on the same engine."""

    def rivals(self, engine):
        return (linear_name(engine),)

    def ratio(self, ours, theirs):
        return getattr(ours, self.measure) / getattr(theirs, self.measure)

    def is_met(self, ratio):
        return ratio <= self.bound

    def __str__(self):
        return f"at most {self.bound:g} times"


TARGETS = (
    Target("patent", ("plain",), "ess_per_second", 40),
    Target("patent", ("brms", "bambi"), "ess_per_second", 6),
    Target("patent-default", ("brms", "bambi"), "ess_per_second", 4),
    Target("patent-negbinomial", ("brms", "bambi"), "ess_per_second", 1),
    Target("wine", ("brms", "bambi"), "ess_per_second", 3),
    Target("ordinal", ("brms", "bambi"), "ess_per_second", 3),
    Target("wine", ("brms", "bambi"), "first_seconds", 15),
    Target("forest", ("brms",), "first_seconds", 100),
    Target("forest", ("brms",), "seconds", 40),
    CostLimit("hurdle", (), "seconds", 6),
    CostLimit("hurdle8", (), "seconds", 6),
)
