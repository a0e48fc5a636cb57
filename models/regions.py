"""The Fay-Herriot model with effects of the regions too (Torabi & Rao 2014).

    y_i ~ Normal(theta_i, D_i),   theta_i = x_i'beta + tau v_region(i) + sigma z_i

Run it with `python models/regions.py`.
"""

import numpy as np
import pymc as pm


def build(
    y: np.ndarray, X: np.ndarray, D: np.ndarray, region: np.ndarray, df: float | None = None
) -> pm.Model:
    """Return the model. `y` and `D` are NaN for an area without a direct estimate.

    `region` numbers each area's region from 0.
    With `df`, z is a Student-t of variance 1.
    """
    sampled = np.flatnonzero(~np.isnan(y))
    m, p = X[sampled].shape
    # Priors are centred on the least squares fit and scaled to the data, so units do not matter.
    ols = np.linalg.lstsq(X[sampled], y[sampled], rcond=None)[0]
    scale = np.sqrt(max(np.sum((y - X @ ols)[sampled] ** 2) / (m - p), np.median(D[sampled])))
    to_beta = scale * np.sqrt(m) * np.linalg.inv(np.linalg.qr(X[sampled], mode="r"))

    with pm.Model() as model:
        beta = pm.Deterministic("beta", ols + to_beta @ pm.Normal("b", 0, 10, shape=p))
        sigma = scale * pm.Gamma("relative_sd", 2, 1)
        pm.Deterministic("effect_variance", sigma**2)
        if df is None:
            z = pm.Normal("z", shape=len(y))
        else:
            z = pm.StudentT("t", nu=df, shape=len(y)) * np.sqrt((df - 2) / df)
        tau = scale * pm.Gamma("relative_region_sd", 2, 1)
        pm.Deterministic("region_variance", tau**2)
        effects = tau * pm.Normal("v", shape=int(region.max()) + 1)[region] + sigma * z
        theta = pm.Deterministic("theta", X @ beta + effects)
        pm.Normal("y", theta[sampled], np.sqrt(D[sampled]), observed=y[sampled])
    return model


if __name__ == "__main__":
    from functools import partial

    import fhbayes as fb

    table = fb.datasets.load("milk").frame
    data = fb.AreaData(table, "y ~ 1", area="area", se="se", region="major_area")
    print(fb.fit(data, fb.Bayes(model=partial(build, region=data.relations.region)), rng=1))
