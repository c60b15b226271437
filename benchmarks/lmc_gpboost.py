"""Full-scale tapering in GPBoost, on one thread: a peer of `benchmarks.lmc_fsa`.

It runs as a script, `python lmc_gpboost.py problem.npz estimates.npz`, so that it can live in an
environment of its own.
"""

from __future__ import annotations

import sys
import time

import gpboost
import numpy as np


def fit(problem_path: str, solver: str) -> np.ndarray:
    """The seconds of a fit with standard errors, then its nugget, variance and range."""
    problem = dict(np.load(problem_path))
    start = time.perf_counter()
    model = gpboost.GPModel(
        gp_coords=problem["points"],
        cov_function="exponential",
        gp_approx="full_scale_tapering",
        num_ind_points=int(problem["knots"]),
        cov_fct_taper_range=float(problem["taper_range"]),
        cov_fct_taper_shape=1,
        matrix_inversion_method=solver,
        num_parallel_threads=1,
    )
    model.fit(y=problem["values"], X=np.ones((len(problem["values"]), 1)))
    estimates = np.asarray(model.get_cov_pars(std_err=True))[0]
    return np.array([time.perf_counter() - start, *estimates])


if __name__ == "__main__":
    cholesky, iterative = (fit(sys.argv[1], solver) for solver in ("cholesky", "iterative"))
    np.savez(sys.argv[2], cholesky=cholesky, iterative=iterative)
