"""Warns of arguments that are accepted, but that change nothing where they are given."""

from stanbdctm.design.design import Design
from stanbdctm.design.specification import Specification
from stanbdctm.errors import warn
from stanbdctm.priors.book import SPIKE_AND_SLAB


def warn_of_model(design: Design, **stated: object) -> None:
    """`stated` are arguments as the user gave them, with None for those left out."""
    spec = design.spec
    for name, value in stated.items():
        if (
            value is not None
            and name not in design.family.options
            and value not in design.family.links
        ):
            shown = f'"{value}"' if isinstance(value, str) else value
            reason = "always has the log link" if name == "link" else "has no spline"
            warn(
                f'{name}={shown} has no effect with family="{spec.family}", which {reason}. '
                'Leave it out, or use family="count".'
            )
    if spec.select is True and SPIKE_AND_SLAB not in design.priors.values():
        warn("select=True has no effect, because the model has no term that it can select.")
    if spec.baseline_k > Specification.baseline_k >= design.family.last + 3 - design.family.first:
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
