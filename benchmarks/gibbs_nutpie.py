"""The univariate model in nutpie, with the lambdas integrated out: a peer of `benchmarks.gibbs`.

It runs as a script, `python gibbs_nutpie.py problem.npz draws.npz`, so that it can live in an
environment of its own.
"""

from __future__ import annotations

import sys
import time

import numpy as np
import nutpie
import pymc as pm


def sample(problem_path: str, draws_path: str) -> None:
    """Save the draws, and the processor time of sampling once all is compiled."""
    problem = np.load(problem_path)
    x, y = problem["x"], problem["y"]
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, tau=float(problem["obs_precision"]))
        nu, beta = pm.Flat("nu"), pm.Flat("beta")
        theta, a, b = (pm.Gamma(name, 0.01, 0.01) for name in ("theta", "a_lambda", "b_lambda"))
        q = ((x - mu) ** 2 + theta * (y - nu - beta * (x - mu)) ** 2) / 2
        constant = x.size * pm.math.log(a / b * theta**0.5)
        pm.Potential("models", constant - (a + 1) * pm.math.log(1 + q / b).sum())
    compiled = nutpie.compile_pymc_model(model)
    options = {"cores": 1, "seed": 1, "progress_bar": False, "save_warmup": False}
    nutpie.sample(compiled, draws=10, tune=10, chains=1, **options)
    start = time.process_time()
    trace = nutpie.sample(compiled, draws=int(problem["draws"]), chains=4, **options)
    seconds = time.process_time() - start
    draws = {name: values.values for name, values in trace.posterior.data_vars.items()}
    np.savez(draws_path, seconds=seconds, change=draws["nu"] - draws["mu"], **draws)


if __name__ == "__main__":
    sample(*sys.argv[1:])
