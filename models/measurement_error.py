"""The Fay-Herriot model with covariates that are measured with error.

    y_i ~ Normal(theta_i, D_i),        theta_i = x_i'beta + sigma z_i,
    observed x_ij ~ Normal(x_ij, C_ij),        x_i ~ Normal(G w_i, LL')

The true values x_i of the covariates with errors are normal, given the exact ones w_i, which
include a constant. Run it with `python models/measurement_error.py`.
"""

import numpy as np
import pymc as pm


def true_covariates(X: np.ndarray, C: np.ndarray) -> dict:
    """Add the true values of each column of X that has errors, and their law, to the open model."""
    m, noisy = len(X), np.flatnonzero(C.any(axis=0))
    W = np.sqrt(m) * np.linalg.qr(np.delete(X, noisy, axis=1))[0]
    k, true, white = len(noisy), {}, []
    for i, j in enumerate(noisy):
        # This is observed ~ Normal(true, C), in a form that allows C = 0.
        true[j] = X[:, j] - np.sqrt(C[:, j]) * pm.Normal(f"error_{j}", 0, 1, shape=m)
        fitted = W @ (W.T @ X[:, j]) / m
        scale = np.sqrt(max(np.mean((X[:, j] - fitted) ** 2), np.median(C[:, j])))
        rest = (true[j] - fitted) / scale - W @ pm.Normal(f"G_{j}", 0, 10, shape=W.shape[1])
        # A row of L at a time; LL' then has a Wishart prior on k + 2 degrees of freedom.
        rest -= sum(pm.Normal(f"L_{i}_{h}", 0, 1) * white[h] for h in range(i))
        variance = pm.Gamma(f"L_{i}_squared", (k + 2 - i) / 2, 0.5)
        white.append(rest / pm.math.sqrt(variance))
        pm.Potential(f"law_{j}", -((white[i] ** 2).sum() + m * pm.math.log(variance)) / 2)
    return true


def build(
    y: np.ndarray, X: np.ndarray, D: np.ndarray, C: np.ndarray, effects: str = "normal"
) -> pm.Model:
    """Return the model of sampled areas; `effects` is "normal", "t" or "skew".

    C holds the error variance of each cell of X.
    """
    # Priors are centred on the least squares fit and scaled to the data, so units do not matter.
    (m, p), ols = X.shape, np.linalg.lstsq(X, y, rcond=None)[0]
    scale = np.sqrt(max(np.sum((y - X @ ols) ** 2) / (m - p), np.median(D)))
    to_beta = scale * np.sqrt(m) * np.linalg.inv(np.linalg.qr(X, mode="r"))

    with pm.Model() as model:
        beta = pm.Deterministic("beta", ols + to_beta @ pm.Normal("b", 0, 10, shape=p))
        sigma = scale * pm.Gamma("relative_sd", 2, 1)
        pm.Deterministic("effect_variance", sigma**2)
        # Each family is standardised, so that sigma is the sd of the effects.
        if effects == "t":
            nu = pm.Deterministic("df", 2 + pm.Gamma("excess_df", 2, 0.1))
            z = pm.StudentT("z", nu=nu, shape=m) * pm.math.sqrt((nu - 2) / nu)
        elif effects == "skew":
            delta = pm.Uniform("delta", -1, 1)
            mean = delta * np.sqrt(2 / np.pi)
            half, whole = pm.HalfNormal("half", 1, shape=m), pm.Normal("z", 0, 1, shape=m)
            raw = delta * half + pm.math.sqrt(1 - delta**2) * whole
            z = (raw - mean) / pm.math.sqrt(1 - mean**2)
        else:
            z = pm.Normal("z", 0, 1, shape=m)
        true = true_covariates(X, C)
        regression = sum(beta[j] * true.get(j, X[:, j]) for j in range(p))
        theta = pm.Deterministic("theta", regression + sigma * z)
        pm.Normal("y", theta, np.sqrt(D), observed=y)
    return model


if __name__ == "__main__":
    rng = np.random.default_rng(1)
    x, C = rng.normal(size=40), np.column_stack([np.zeros(40), rng.uniform(0, 0.5, 40)])
    X = np.column_stack([np.ones(40), rng.normal(x, np.sqrt(C[:, 1]))])
    with build(rng.normal(1 + 2 * x, np.sqrt(2)), X, np.ones(40), C):
        print(pm.sample(random_seed=1).posterior["beta"].mean(("chain", "draw")).values)
