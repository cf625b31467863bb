"""Warns of arguments that are accepted, but that change nothing where they are given."""

from stanbdctm.design.design import Design
from stanbdctm.design.specification import Specification
from stanbdctm.errors import warn
from stanbdctm.priors.book import SPIKE_AND_SLAB


def warn_of_model(design: Design, link: str | None) -> None:
    """`link` is as the user gave it."""
    spec = design.spec
    if link not in (None, "log") and "link" not in spec.family_class.options:
        warn(
            f'link="{link}" has no effect, because family="{spec.family}" always has the log '
            'link. Leave link= out, or use family="count" for a choice of links.'
        )
    if spec.select is True and SPIKE_AND_SLAB not in design.priors.values():
        warn("select=True has no effect, because the model has no term that it can select.")
    if (
        spec.baseline_k
        > Specification.baseline_k
        >= design.baseline.last + 3 - design.baseline.first
    ):
        warn(
            f"baseline_k={spec.baseline_k} has no effect, because the default already gives each "
            "of these few counts a knot of its own. Leave it out."
        )


def warn_of_sampler(
    method: str,
    prior_only: bool,
    warmup: int | None,
    adapt_delta: float | None,
    threads: int | None,
) -> None:
    """The arguments are those of `Model.fit`."""
    threaded = threads not in (None, 1)
    idle = {
        "warmup": warmup is not None and method == "laplace",
        "adapt_delta": adapt_delta is not None and method in ("laplace", "metropolis"),
        "threads": threaded and method in ("laplace", "metropolis"),
    }
    for name in filter(idle.get, idle):
        warn(f'{name}= has no effect with method="{method}". Leave it out.')
    if threaded and prior_only and method == "nuts":
        warn("threads= has no effect with prior_only=True, which reads no rows. Leave it out.")
