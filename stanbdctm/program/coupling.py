"""Which parameters a large model's group effects, and its baseline's bends, follow.

Groups with many rows fix their effect plus the intercept, so all the effects must move when the
intercept does, and likewise with a covariate or a coarser grouping. A dense metric moves them
together. A large model has a diagonal one, so there the program does it: each group's offset is
linear in earlier parameters, to which it is coupled. So are a baseline's bends to its rise and to a
learned link's shape: a gap that no row informs moves them together, along a ridge.
"""

from dataclasses import replace

from stanbdctm.priors.parameters import Parameter

DENSE_SIZE = 400
"""Up to this dimension the sampler's metric is dense."""

FEW_OTHERS = 30

MANY_GROUPS = 50
"""The pilot treats a vector of more effects than this as a block of its own."""

FREE_CELLS = 20_000
"""A coupling with so few entries costs next to nothing."""


def is_dense(parameters: list[Parameter]) -> bool:
    """Whether to use a dense metric.

    From half the largest size it costs as much as a gradient. That is wasted where nearly all
    the parameters are group effects, which coupling moves as well. With several groupings it does
    better: as one's scale shrinks, the other's effects must take over, which no metric can tell.
    """
    size = sum(parameter.size for parameter in parameters)
    others = sum(p.size for p in parameters if not p.by_group or p.apart is not None)
    groups = {p.size for p in parameters if p.by_group}
    if others <= FEW_OTHERS and len(groups) > 1 and max(groups) > MANY_GROUPS:
        return False
    return size <= (DENSE_SIZE / 2 if others <= FEW_OTHERS else DENSE_SIZE)


def with_coupled_groups(parameters: list[Parameter], rows: int) -> list[Parameter]:
    """The parameters, with some coupled to earlier ones if the model is large."""
    if is_dense(parameters):
        return parameters
    return [
        replace(parameter, coupled_to=_coupled_to(parameter, parameters[:i], rows))
        for i, parameter in enumerate(parameters)
    ]


def _coupled_to(own: Parameter, earlier: list[Parameter], rows: int) -> tuple[Parameter, ...]:
    """For groups, as many as cost a fraction of a gradient. Small groups have little need."""
    if not own.by_group:
        partners = (own.trades_with, "skew", "tails") if own.trades_with else ()
        return tuple(parameter for parameter in earlier if parameter.name in partners)
    groups = own.size
    room, found = min(DENSE_SIZE, max(20 + 10 * rows / groups, FREE_CELLS / groups)), []
    for parameter in earlier:
        if not parameter.hyper and not parameter.joint_evidence and parameter.size <= room:
            room -= parameter.size
            found.append(parameter)
    # The program lists the scalars first.
    return tuple(sorted(found, key=lambda parameter: len(parameter.shape)))
