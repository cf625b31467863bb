"""The product, through its public interface; only its own cache spares it compilation."""

from importlib.metadata import version

import pandas as pd

import stanbdctm

from .calls import read_job, report_calls


def main():
    job = read_job()
    table = pd.read_csv(job["table"])
    options = dict(job["model"])
    formula, engine = options.pop("formula"), options.pop("engine")

    def call(seed):
        model = stanbdctm.Model(formula, table, **options)
        fit = model.fit(
            seed=seed, chains=job["chains"], draws=job["draws"], engine=engine, progress=False
        )
        return fit.summary(), fit.divergences

    packages = ("stanbdctm", "stanli" if engine == "embedded" else "cmdstanpy")
    report_calls(job, call, {name: version(name) for name in packages})


if __name__ == "__main__":
    main()
