"""The Fay-Herriot model with BYM2 effects (Riebler et al. 2016), after Morris et al. (2019).

    y_i ~ Normal(theta_i, D_i),   theta_i = x_i'beta + sigma (sqrt(s) phi_i + sqrt(1 - s) z_i)

phi is an intrinsic conditional autoregression, scaled to a typical variance of 1 on each connected
part of the map, and s is the spatial share.

Run it with `python models/bym2.py`.
"""

import numpy as np
import pymc as pm
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian


def build(
    y: np.ndarray, X: np.ndarray, D: np.ndarray, neighbours: np.ndarray, df: float | None = None
) -> pm.Model:
    """Return the model. `y` and `D` are NaN for an area without a direct estimate.

    `neighbours` is a symmetric matrix of 0 and 1, dense or sparse.
    With `df`, z is a Student-t of variance 1.
    """
    sampled = np.flatnonzero(~np.isnan(y))
    m, p = X[sampled].shape
    # Priors are centred on the least squares fit and scaled to the data, so units do not matter.
    ols = np.linalg.lstsq(X[sampled], y[sampled], rcond=None)[0]
    scale = np.sqrt(max(np.sum((y - X @ ols)[sampled] ** 2) / (m - p), np.median(D[sampled])))
    to_beta = scale * np.sqrt(m) * np.linalg.inv(np.linalg.qr(X[sampled], mode="r"))
    i, j = sparse.triu(neighbours).nonzero()
    Q = laplacian(sparse.csr_array(neighbours, dtype=float)).toarray()
    n_parts, part = connected_components(neighbours, directed=False)
    members = 1.0 * (np.arange(n_parts)[:, None] == part)
    sizes = members.sum(axis=1)
    # The pseudo-inverse of Q holds the variances of phi. An island has the variance 1.
    variances = np.diag(np.linalg.inv(Q + members.T / sizes @ members)) - 1 / sizes[part]
    variances[sizes[part] == 1] = 1.0
    typical = np.exp(members @ np.log(variances) / sizes)[part]
    # Each part's sum is held near 0, but an island's is free.
    sd_of_sums = np.where(sizes > 1, 0.001 * sizes, 1.0)

    with pm.Model() as model:
        beta = pm.Deterministic("beta", ols + to_beta @ pm.Normal("b", 0, 10, shape=p))
        sigma = scale * pm.Gamma("relative_sd", 2, 1)
        pm.Deterministic("effect_variance", sigma**2)
        if df is None:
            z = pm.Normal("z", shape=len(y))
        else:
            z = pm.StudentT("t", nu=df, shape=len(y)) * np.sqrt((df - 2) / df)
        share = pm.Beta("spatial_share", 1, 1)
        phi = pm.Flat("phi", shape=len(y))
        pm.Potential("differences", -((phi[i] - phi[j]) ** 2).sum() / 2)
        pm.Potential("sums", -((members @ phi / sd_of_sums) ** 2).sum() / 2)
        effects = sigma * (pm.math.sqrt(share / typical) * phi + pm.math.sqrt(1 - share) * z)
        theta = pm.Deterministic("theta", X @ beta + effects)
        pm.Normal("y", theta[sampled], np.sqrt(D[sampled]), observed=y[sampled])
    return model


if __name__ == "__main__":
    from functools import partial

    import fhbayes as fb

    # For want of a map, each of these areas is made the neighbour of the next.
    data, chain = fb.datasets.load("milk"), np.eye(43, k=1) + np.eye(43, k=-1)
    print(fb.fit(data, fb.Bayes(model=partial(build, neighbours=chain)), rng=1))
