"""A Markov ordinal model's states through time, by the forward recursion.

The model gives P_t(j | s), a person's chance of state j at time t after state s. So for each person
and draw, p_t(j) = sum over s of p_(t-1)(s) P_t(j | s), where an absorbing state is never left.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stanbdctm.arrays import Array, distinct_rows, factorize, summing
from stanbdctm.data import table
from stanbdctm.design.design import Inputs, take
from stanbdctm.engines.engine import in_threads
from stanbdctm.errors import InputError, some, suggest
from stanbdctm.estimates.sums import Sums
from stanbdctm.estimates.tied import refuse_broken_relations
from stanbdctm.posterior.draws import Block, Distribution, Mixture, Posterior
from stanbdctm.posterior.predictive import HELD_CELLS
from stanbdctm.records import Prepared

_MOST_TASKS = 8


@dataclass(frozen=True)
class MarkovChain:
    """The column of `previous` states, a row of `times` for each step, and the states' numbers."""

    previous: str
    times: pd.DataFrame
    absorbing: list[int]
    transient: list[int]

    @classmethod
    def of(cls, model: Prepared, previous: str, times: Any, absorbing: Any) -> Self:
        """Check the user's arguments. The model must know what follows each transient state."""
        levels, name = model.design.response.levels or (), model.design.response.name
        if not model.design.outcomes.ordinal:
            raise InputError('occupancy is for ordered states. Fit them with family="ordinal".')
        labels = list(absorbing) if pd.api.types.is_list_like(absorbing) else [absorbing]
        ends = table.codes_of(np.array(labels, dtype=object), levels).tolist()
        if -1 in ends or len(set(ends)) == len(levels):
            raise InputError(
                f"absorbing= takes some, but not all, of the states of {name}, which are "
                f"{some(levels, 12)}. It has {some(labels)}."
            )
        transient = [state for state in range(len(levels)) if state not in ends]
        column = model.frame[previous][model.weights > 0]
        seen = set(table.codes_of(column.array, levels)) - {-1}
        if seen and column.dtype.kind in "iuf":  # A number's effect also holds between its values.
            seen = set(range(min(seen), max(seen) + 1))
        if unseen := [levels[state] for state in transient if state not in seen]:
            raise InputError(
                f"No training row has {some(unseen)} in {previous}, so the model cannot say what "
                "follows. If nobody leaves such a state, list it in absorbing=. Otherwise "
                f"{previous} must spell the states as {name} does, and have rows for each. It has "
                f"{some(table.levels_of(column.values), 12)}."
            )
        return cls(previous, _steps(model, times), sorted(set(ends)), transient)

    def starting(self, sums: Sums, model: Prepared, are_new: bool, moved: set[str]) -> Sums:
        """The sums over the people at the start. The settings change the columns in `moved`."""
        population, design, times = sums.population, model.design, list(self.times)
        changing = {self.previous, *times}
        if twice := sorted({*times} & {self.previous, *moved}):
            raise InputError(f"{twice[0]!r} is in times=, so it cannot be set in another way too.")
        held = {*population.settable} - changing - moved
        if held and not {*times} & {*population.settable, *population.frame}:
            raise InputError(
                f"times= names {times[0]!r}, which neither the model nor the rows have."
                f"{suggest(times[0], sorted(held))} If the model has no time, add that column."
            )
        refuse_broken_relations(model, changing)
        for term in design.terms if "average" in (sums.groups, sums.new_groups) else ():
            read = [*term.groupings, *(covariate.expression for covariate in term.covariates)]
            if term.groupings and any(changing & {*source.columns} for source in read):
                raise InputError(
                    f"{term.label} changes along a person's path, so it cannot be averaged over. "
                    'Keep each row\'s own group, or give many new groups and new_groups="fresh".'
                )
        time = next((name for name in times if name in population.frame), None)
        if are_new:
            if time and population.frame[time].nunique() > 1:
                raise InputError(
                    f"The rows have several values of {time}. Pass only each person's first row. "
                    f"If these are the first rows, and all are to start together, leave out {time}."
                )
            return sums
        if not time or not (first := population.frame[time].eq(self.times[time][0])).any():
            raise InputError(
                "No training row is known to be at the first of the times. Pass each person's "
                "first row as new=, or as the command's TABLE."
            )
        frame, weights, group = (
            rows[first] for rows in (population.frame, population.weights, population.group)
        )
        starters = replace(population, frame=frame, weights=weights, group=group)
        return replace(sums, population=starters)

    def add(self, totals: Array, sums: Sums, setting: Mapping[str, Any]) -> None:
        """Add the people's average chance of each state, to times by states by draws."""
        posterior, rows = sums.posterior, sums.population.rows(setting)
        design, shares = posterior.design, sums.shares(rows)
        replicate = np.arange(posterior.size if shares.shape[1] > 1 else 1) % shares.shape[1]
        before = table.new_rows(rows, [self.previous], design.spec.missing_values)[self.previous]
        start = table.codes_of(before.array, design.response.levels or ())
        for state in self.absorbing:
            totals[:, state] += shares[start == state].sum(axis=0)[replicate]
        if not (moving := ~np.isin(start, self.absorbing)).any():
            return
        frame = sums.read(rows[moving].assign(**self.times[:1].to_dict("records")[0]), True)[0]
        first, number = distinct_rows(*(factorize(frame[name].array)[0] for name in frame))
        shares = summing(number) @ shares[moving]
        inputs, places = self._transitions(sums, frame.iloc[first])

        rows_in_block = next(posterior.blocks(inputs, places.size))[0].stop
        size = max(1, rows_in_block // len(self.transient))
        batches = [slice(start, start + size) for start in range(0, len(first), size)]
        by_task = np.zeros((min(len(batches), _MOST_TASKS), *totals.shape))

        def fill(task: int) -> None:
            for people in batches[task :: len(by_task)]:
                weights = shares[people].take(replicate, axis=1)
                for time, chances in enumerate(self._path(posterior, inputs, places[..., people])):
                    by_task[task, time] += np.einsum("zspd,pd->sd", chances, weights)

        in_threads(fill, range(len(by_task)))
        totals += by_task.sum(axis=0).clip(0)

    def _transitions(self, sums: Sums, people: pd.DataFrame) -> tuple[Inputs, Array]:
        """The inputs of every transition, and their places as times by previous states by people.

        At the first time, each person's own previous state stands in for all of them.
        """
        states = sums.posterior.design.outcomes.labels(self.transient)
        shape = len(self.times), len(states), len(people)
        what = f"{len(people):,} people at {len(self.times):,} times"
        HELD_CELLS.check(shape[0] * shape[1] * people.size, what, "Pass a sample of the people.")
        time, state, person = np.indices(shape).reshape(3, -1)
        rows = people.iloc[person].assign(**{str(n): c.array[time] for n, c in self.times.items()})
        stated = rows[self.previous].to_numpy(object)
        rows[self.previous] = np.where(time > 0, np.array(states, dtype=object)[state], stated)
        return sums.read(rows)[1], np.arange(len(rows)).reshape(shape)

    def _path(self, posterior: Posterior, inputs: Inputs, places: Array) -> Iterator[Array]:
        """At each time, p_t times each node's weight, as nodes by states by people by draws.

        The model gives P_t(Y > j | s), so that is what is summed over s. A block of rows holds all
        the previous states of these people, or else some of one person's.
        """
        states, people = len(self.absorbing) + len(self.transient), places.shape[-1]
        nodes = _at_nodes(
            next(posterior.blocks(take(inputs, places[0].ravel()), places[0].size))[1]
        )
        chances = np.zeros((len(nodes), states, people, posterior.size))
        chances[:, self.transient[0]] = np.reshape([weight for weight, _ in nodes], (-1, 1, 1))
        for rows in places.reshape(len(places), -1):
            sources, after = chances[:, self.transient], np.zeros_like(chances)
            after[:, 0] = sources.sum(axis=1)
            for place, block in posterior.blocks(take(inputs, rows), len(rows)):
                for z, (_, at_node) in enumerate(_at_nodes(block)):
                    source = sources[z, place.start // people : place.stop // people]
                    for j in range(states - 1):
                        above = at_node.above(j).reshape(source.shape)
                        beyond = np.einsum("spd,spd->pd", source, above)
                        after[z, j] -= beyond
                        after[z, j + 1] += beyond
            for state in self.absorbing:
                after[:, state] += chances[:, state]
            yield (chances := after)


def _at_nodes(block: Distribution) -> list[tuple[float, Distribution]]:
    """The weight and the distribution at each value of any group effect that is averaged over.

    A person keeps that effect, so it is the whole path that is averaged, and not each transition.
    """
    if isinstance(block, Block) and isinstance(mixture := block.probabilities, Mixture):
        return [(weight, replace(block, probabilities=one)) for weight, one in mixture.components()]
    return [(1.0, block)]


def _steps(model: Prepared, times: Any) -> pd.DataFrame:
    """A row for each step. A lone column of numbers must rise, and pass over no training time."""
    listed = isinstance(times, Mapping) and all(map(pd.api.types.is_list_like, times.values()))
    columns = {str(name): list(values) for name, values in times.items()} if listed else {}
    if len({*map(len, columns.values())}) > 1 or not any(columns.values()):
        raise InputError(
            'times= gives the time of each step, as in times={"day": [1, 2, 3]}. Any further '
            "column has a value for each step too."
        )
    steps = pd.DataFrame(columns)
    name, time = next(iter(steps.items()))
    numeric = time.dtype.kind in "iuf"
    if not time.is_unique or (numeric and not time.is_monotonic_increasing):
        raise InputError(f"In times=, {name} must rise from each step to the next.")
    if numeric and len(columns) == 1 and name in model.frame:
        seen = pd.to_numeric(model.frame[name][model.weights > 0].astype(object), errors="coerce")
        if skipped := sorted({*seen[seen.between(time.min(), time.max())]} - {*time}):
            raise InputError(
                f"times= skips {name} {some(skipped)}, which the training rows have. Each time is "
                "one step of the model, so list them all. If these are the steps, number them "
                f'too, as in times={{"step": [1, 2, 3], "{name}": [7, 14, 28]}}.'
            )
    return steps
