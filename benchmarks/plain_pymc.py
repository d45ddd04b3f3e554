"""The peers: the same posteriors in plain PyMC, written and started as well as we know how."""

import time

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt


def grid_potential(form, grid, beta, convex_output):
    """Minus infinity unless a generalized Leontief is regular on the grid.

    Design arrays are precomputed, and concavity uses leading minors, not eigenvalues.
    """
    unit = form.bind(np.eye(form.n_coefficients))
    low, middle, high = (unit.cost(grid.assign(y=grid["y"] + d)).to_numpy() for d in (-1, 0, 1))
    rows = [unit.demands(grid).to_numpy().reshape(len(low), -1), high - low]
    rows += [(high + low - 2 * middle).round(9)] if convex_output else []
    hessian = -unit.hessian(grid).to_numpy()
    a, b, c, d, e, f = (
        pt.dot(np.ascontiguousarray(hessian[:, :, i, j].T), beta)
        for i, j in zip(*np.tril_indices(3), strict=True)
    )
    determinant = a * (c * f - e * e) - b * (b * f - e * d) + d * (b * e - c * d)
    concave = (a > 0).all() & (a * c > b * b).all() & (determinant > 0).all()
    linear = (pt.dot(np.ascontiguousarray(np.hstack(rows).T), beta) >= 0).all()
    pm.Potential("regular", pt.switch(concave & linear, 0.0, -np.inf))


def whitened_coefficients(center, covariance):
    """Coefficients that start at a regular point, and are whitened by a covariance."""
    white = pm.Flat("white", shape=len(center))
    return pm.Deterministic("beta", center + pt.dot(np.linalg.cholesky(covariance), white))


def demand_means(form, data, beta):
    unit = form.bind(np.eye(form.n_coefficients)).demands(data).to_numpy()
    design = (unit / data[["y"]].to_numpy()).reshape(len(unit), -1).T
    return pt.dot(np.ascontiguousarray(design), beta).reshape((len(data), -1))


def with_nutpie(model, draws, tune, chains, seed, cores=1, jitter=False):
    """Its draws, and the seconds spent sampling. Jitter would leave a regular set."""
    compiled = nutpie.compile_pymc_model(model, jitter_rvs=None if jitter else set())
    started = time.perf_counter()
    idata = nutpie.sample(
        compiled, draws=draws, tune=tune, chains=chains, cores=cores, seed=seed, progress_bar=False
    )
    return idata, time.perf_counter() - started


def plain_samplers(model, options):
    """For each stock sampler: its name, its draws and the seconds spent sampling and tuning."""
    with model:
        idata = pm.sample(nuts_sampler="pymc", init="adapt_diag", **options)
        yield "NUTS", idata, idata["posterior"].attrs["sampling_time"]
        longer = options | {"draws": 10 * options["draws"], "tune": 10 * options["tune"]}
        idata = pm.sample(step=pm.DEMetropolisZ(scaling=0.01), **longer)
        yield "DEMetropolisZ", idata, idata["posterior"].attrs["sampling_time"]
    sizes = (options[name] for name in ("draws", "tune", "chains", "random_seed"))
    yield "nutpie", *with_nutpie(model, *sizes)
