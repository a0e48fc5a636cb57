"""The model of Rao & Yu (1994) for a panel.

    y_it ~ Normal(theta_it, D_it),   theta_it = x_it'beta + sigma z_i + u_it,
    u_it = rho u_i,t-1 + tau w_it, stationary from the start

Run it with `python models/rao_yu.py`.
"""

import numpy as np
import pymc as pm


def build(
    y: np.ndarray,
    X: np.ndarray,
    D: np.ndarray,
    area: np.ndarray,
    period: np.ndarray,
    df: float | None = None,
) -> pm.Model:
    """Return the model. `y` and `D` are NaN for an area without a direct estimate.

    `area` and `period` number each row's area and period from 0.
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
            z = pm.Normal("z", shape=int(area.max()) + 1)
        else:
            z = pm.StudentT("t", nu=df, shape=int(area.max()) + 1) * np.sqrt((df - 2) / df)
        tau = scale * pm.Gamma("relative_time_sd", 2, 1)
        pm.Deterministic("time_variance", tau**2)
        rho = pm.Uniform("rho_time", -1, 1)
        w = pm.Normal("w", shape=(int(period.max()) + 1, int(area.max()) + 1))
        series = [w[0] / pm.math.sqrt(1 - rho**2)]
        for t in range(1, period.max() + 1):
            series.append(rho * series[-1] + w[t])
        effects = sigma * z[area] + tau * pm.math.stack(series)[period, area]
        theta = pm.Deterministic("theta", X @ beta + effects)
        pm.Normal("y", theta[sampled], np.sqrt(D[sampled]), observed=y[sampled])
    return model


if __name__ == "__main__":
    from functools import partial

    import fhbayes as fb

    rng = np.random.default_rng(1)
    area, period = np.divmod(np.arange(20 * 5), 5)
    truth = rng.normal(size=20)[area] + 0.5 * rng.normal(size=100)
    data = fb.AreaData.from_arrays(truth + rng.normal(size=100), 1.0)
    print(fb.fit(data, fb.Bayes(model=partial(build, area=area, period=period)), rng=1))
