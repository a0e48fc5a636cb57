"""The Fay-Herriot model with a simultaneous autoregression (Pratesi & Salvati 2008).

    y_i ~ Normal(theta_i, D_i),   theta = X beta + u,   u = rho W u + sigma z

The rows of W sum to 1. This form solves a dense system, and so suits up to a hundred areas.

Run it with `python models/sar.py`.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt


def build(
    y: np.ndarray, X: np.ndarray, D: np.ndarray, neighbours: np.ndarray, df: float | None = None
) -> pm.Model:
    """Return the model. `y` and `D` are NaN for an area without a direct estimate.

    `neighbours` is a square array of weights.
    With `df`, z is a Student-t of variance 1.
    """
    sampled = np.flatnonzero(~np.isnan(y))
    m, p = X[sampled].shape
    # Priors are centred on the least squares fit and scaled to the data, so units do not matter.
    ols = np.linalg.lstsq(X[sampled], y[sampled], rcond=None)[0]
    scale = np.sqrt(max(np.sum((y - X @ ols)[sampled] ** 2) / (m - p), np.median(D[sampled])))
    to_beta = scale * np.sqrt(m) * np.linalg.inv(np.linalg.qr(X[sampled], mode="r"))
    totals = neighbours.sum(axis=1, keepdims=True)
    W = neighbours / np.where(totals > 0, totals, 1)

    with pm.Model() as model:
        beta = pm.Deterministic("beta", ols + to_beta @ pm.Normal("b", 0, 10, shape=p))
        sigma = scale * pm.Gamma("relative_sd", 2, 1)
        pm.Deterministic("effect_variance", sigma**2)
        if df is None:
            z = pm.Normal("z", shape=len(y))
        else:
            z = pm.StudentT("t", nu=df, shape=len(y)) * np.sqrt((df - 2) / df)
        rho = pm.Uniform("rho", -1, 1)
        effects = pt.linalg.solve(np.eye(len(y)) - rho * W, sigma * z)
        theta = pm.Deterministic("theta", X @ beta + effects)
        pm.Normal("y", theta[sampled], np.sqrt(D[sampled]), observed=y[sampled])
    return model


if __name__ == "__main__":
    from functools import partial

    import fhbayes as fb

    # For want of a map, each of these areas is made the neighbour of the next.
    data, chain = fb.datasets.load("milk"), np.eye(43, k=1) + np.eye(43, k=-1)
    print(fb.fit(data, fb.Bayes(model=partial(build, neighbours=chain)), rng=1))
