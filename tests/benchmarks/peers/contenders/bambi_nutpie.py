"""bambi with nutpie.

`Model.fit` compiles on every call, so its steps are taken here one by one, with its settings,
and the compiled model is kept.
"""

from functools import cache
from importlib.metadata import version

import arviz
import bambi
import nutpie
import pandas as pd

from .calls import read_job, report_calls


def compile_model(table, formula, family):
    if family == "cumulative":
        response = formula.partition("~")[0].strip()
        table = table.assign(**{response: pd.Categorical(table[response], ordered=True)})
    model = bambi.Model(formula, table, family=family)
    model.build()
    graph = model.backend.model
    free = [variable.name for variable in graph.free_RVs]
    # As in `Model.fit`, the linear predictor of each row is not stored.
    derived = [
        variable.name
        for variable in graph.deterministics
        if variable.name not in model.family.likelihood.params
    ]
    measured = [name for name in free if not name.endswith("_offset")]
    return nutpie.compile_pymc_model(graph, var_names=free + derived), measured


def main():
    job = read_job()
    compile_once = cache(lambda: compile_model(pd.read_csv(job["table"]), **job["model"]))

    def call(seed):
        compiled, measured = compile_once()
        trace = nutpie.sample(
            compiled,
            draws=job["draws"],
            tune=job["warmup"],
            chains=job["chains"],
            cores=job["cores"],
            seed=seed,
            progress_bar=False,
        )
        summary = arviz.summary(trace, var_names=measured, round_to="none")
        return summary, trace.sample_stats["diverging"].sum()

    report_calls(job, call, {name: version(name) for name in ("bambi", "pymc", "nutpie")})


if __name__ == "__main__":
    main()
