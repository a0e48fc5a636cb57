"""Small maps and panels, and the dense algebra of their structures, written from the papers."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

import fhbayes as fb

STRUCTURES = {
    "regions": fb.Regions(),
    "sar": fb.SAR(),
    "bym2": fb.BYM2(),
    "rao-yu": fb.RaoYu(),
    "rao-yu-fixed": fb.RaoYu(rho_time=0.4),
    "rao-yu-sar": fb.RaoYu(space=fb.SAR()),
}
TRUTH = {"effect_variance": 1.5, "region_variance": 1.0, "rho": 0.5, "spatial_share": 0.6}
TRUTH |= {"time_variance": 0.8, "rho_time": 0.4}


def adjacency(n):
    """Return a map: a strip three areas wide, a separate pair, and an island."""
    W, strip = np.zeros((n, n)), np.arange(n - 3)
    W[strip[:-3], strip[3:]] = W[n - 3, n - 2] = 1
    W[strip[:-1], strip[1:]] = strip[1:] % 3 > 0
    return W + W.T


def table(name, n=30, seed=0, *, gaps=True):
    """Simulate a structure, in shuffled rows. With `gaps`, some are unsampled or absent."""
    rng, years = np.random.default_rng(seed), 5 if "rao-yu" in name else 1
    area, time = np.divmod(np.arange(n * years), years)
    frame = pd.DataFrame({"area": area, "time": 2010 + time, "region": area // 5})
    frame = frame.assign(x=rng.normal(size=len(area)), D=rng.uniform(0.3, 1.5, len(area)))
    G = covariance(name, frame, TRUTH)
    frame["truth"] = 3 + frame["x"] + rng.multivariate_normal(0 * area, G, method="eigh")
    frame["y"] = frame["truth"] + np.sqrt(frame["D"]) * rng.normal(size=len(area))
    if gaps:
        frame.loc[[4, 11], ["y", "D"]] = np.nan
        frame = frame.drop(index=[7, 15, 16, 22] if years > 1 else [])
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def area_data(frame, formula="y ~ x", **options):
    W = adjacency(frame["area"].max() + 1)
    options = {"neighbours": {i: np.flatnonzero(row) for i, row in enumerate(W)}} | options
    options |= {"time": "time"} if frame["time"].nunique() > 1 else {}
    options |= {} if "sampling" in options else {"variance": "D"}
    return fb.AreaData(frame, formula, area="area", region="region", **options)


def covariance(name, frame, values):
    """Return G for the rows of a table."""
    area, time, A = frame["area"].to_numpy(), frame["time"].to_numpy(), values["effect_variance"]
    W, same = adjacency(area.max() + 1), area[:, None] == area
    lasting = np.eye(len(W))
    if "sar" in name:
        R = lasting - values["rho"] * W / np.maximum(W.sum(axis=1, keepdims=True), 1)
        lasting = np.linalg.inv(R.T @ R)
    if name == "bym2":
        smooth = np.linalg.pinv(np.diag(W.sum(axis=1)) - W, 1e-10, hermitian=True)
        part = connected_components(W)[1]
        smooth[-1, -1] = 1
        typical = np.exp(pd.Series(np.log(np.diag(smooth))).groupby(part).transform("mean"))
        share = values["spatial_share"]
        lasting = (1 - share) * lasting + share * smooth / typical.to_numpy()
    G = A * lasting[np.ix_(area, area)]
    if name == "regions":
        G += values["region_variance"] * (area[:, None] // 5 == area // 5)
    if "rao-yu" in name:
        rho = values.get("rho_time", 0.4)
        G += values["time_variance"] * same * rho ** abs(time[:, None] - time) / (1 - rho**2)
    return G


def errors(frame, lags=()):
    """Return S for the sampled rows."""
    own = frame.dropna()
    area, time, sd = own["area"].to_numpy(), own["time"].to_numpy(), np.sqrt(own["D"].to_numpy())
    by_lag = np.r_[1, lags, np.zeros(9)]
    return (area[:, None] == area) * by_lag[abs(time[:, None] - time)] * np.outer(sd, sd)


class Dense:
    """The mixed model at given values of its parameters."""

    def __init__(self, name, frame, values, lags=()):
        self.name, self.frame, self.values, self.lags = name, frame, dict(values), lags
        self.s = s = frame["y"].notna().to_numpy()
        self.X, self.y = np.column_stack([s * 0 + 1.0, frame["x"]]), frame["y"].to_numpy()[s]
        self.G = covariance(name, frame, values)
        self.V = self.G[np.ix_(s, s)] + errors(frame, lags)
        self.W = W = np.linalg.inv(self.V)
        self.C = np.linalg.inv(self.X[s].T @ W @ self.X[s])
        self.beta = self.C @ self.X[s].T @ W @ self.y
        self.P = W - W @ self.X[s] @ self.C @ self.X[s].T @ W
        self.gain = self.G[:, s] @ W
        self.estimate = self.X @ self.beta + self.gain @ (self.y - self.X[s] @ self.beta)
        self.g1 = self.G - self.gain @ self.G[s]
        self.d = self.X - self.gain @ self.X[s]

    def log_likelihood(self, restricted=True):
        logs = np.linalg.slogdet(self.V)[1] - restricted * np.linalg.slogdet(self.C)[1]
        return -(logs + self.y @ self.P @ self.y) / 2

    def moved(self, step):
        values = dict(zip(self.values, np.array([*self.values.values()]) + step, strict=True))
        return Dense(self.name, self.frame, values, self.lags)

    def mse(self, restricted=True):
        """Return the second-order MSE matrix, with derivatives by finite differences."""
        s, h, names = self.s, 1e-4, list(self.values)
        steps = h * np.eye(len(names))
        ends = [(self.moved(step), self.moved(-step)) for step in steps]
        dG, dgain, dg1 = (
            np.array([(getattr(a, name) - getattr(b, name)) / (2 * h) for a, b in ends])
            for name in ("G", "gain", "g1")
        )
        dV = dG[:, s][:, :, s]
        J = np.linalg.inv(np.einsum("kij,lji->kl", self.P @ dV, self.P @ dV) / 2)
        g3 = sum(a @ self.V @ np.tensordot(j, dgain, 1).T for a, j in zip(dgain, J, strict=True))
        B, second = np.eye(len(s)), 0 * self.G
        B[:, s] -= self.gain
        # Only a spatial rho has a term g4 (Singh, Shukla & Kundu 2005; Rao & Yu 1994).
        for k, j in [(0, names.index("rho")), [names.index("rho")] * 2] if "rho" in names else ():
            G = [self.moved(a * steps[k] + b * steps[j]).G for a in (1, -1) for b in (1, -1)]
            second += (1 + (k != j)) * J[k, j] * (G[0] - G[1] - G[2] + G[3]) / (8 * h * h)
        bias = J @ np.einsum("ij,kji->k", self.P - self.W, dV) / 2 * (not restricted)
        first = self.g1 + self.d @ self.C @ self.d.T
        return first + 2 * g3 - B @ second @ B.T - np.tensordot(bias, dg1, 1)


def fitted(name, frame, fit, lags=()):
    """Return the dense model at a fit's parameters."""
    return Dense(name, frame, fit.parameters["estimate"].iloc[2:].to_dict(), lags)
