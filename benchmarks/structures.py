"""Related effects: speed beside dense NumPy and a textbook PyMC model, and behaviour at scale.

python -m benchmarks.structures [dense] [counties] [scale] [bym2] [tails]
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

import fhbayes as fb
from benchmarks.timing import ROOT, best_time, duration, peak_memory, print_table, run_module

DATA = ROOT.parent / "shared" / "data"
COUNTY_FORMULA = "y ~ unemployed + no_diploma + age65 + minority + no_internet"


def counties() -> fb.AreaData:
    """The 3,144 US counties, with their states and neighbours."""
    options = {"region": "state", "neighbours": DATA / "us_county_neighbours.csv"}
    path = DATA / "us_counties_2022.csv"
    return fb.AreaData(path, COUNTY_FORMULA, area="area", variance="D", **options)


def states(table: pd.DataFrame | None = None, **options: object) -> fb.AreaData:
    """The poverty rates of 51 states in 10 years."""
    source = DATA / "cps_state_poverty.csv" if table is None else table
    return fb.AreaData(source, "y ~ C(time)", area="area", variance="D", time="time", **options)


def grid(rows: int, columns: int) -> fb.AreaData:
    """Simulate SAR effects with rho = 0.6 on a grid, where each area has four neighbours."""
    lines = [sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1]) for n in (columns, rows)]
    neighbours, m = sparse.csr_array(sparse.kronsum(*lines)), rows * columns
    rng = np.random.default_rng(m)
    effects = splu((sparse.eye_array(m) - 0.6 * weights(neighbours)).tocsc()).solve(
        rng.normal(size=m)
    )
    table = pd.DataFrame({"x": rng.normal(size=m), "D": rng.uniform(0.5, 2, m)})
    table["y"] = table["x"] + effects + np.sqrt(table["D"]) * rng.normal(size=m)
    return fb.AreaData(table, "y ~ x", variance="D", neighbours=neighbours)


def weights(neighbours: sparse.csr_array) -> sparse.csr_array:
    return sparse.diags_array(1 / np.maximum(neighbours.sum(axis=1), 1)) @ neighbours


def dense_sar(W: np.ndarray, A: float, rho: float) -> tuple[np.ndarray, list, Callable]:
    """Return G, its derivatives, and a function of J that gives Σ J_kl G_kl / 2."""
    R = np.eye(len(W)) - rho * W
    C, square = np.linalg.inv(R.T @ R), W.T @ W
    CH = C @ (W + W.T - 2 * rho * square)
    slope = CH @ C
    return (
        A * C,
        [C, A * slope],
        lambda J: J[0, 1] * slope + J[1, 1] * A * (CH @ slope - C @ square @ C),
    )


def dense_rao_yu(same: np.ndarray, lags: np.ndarray, A: float, B: float, rho: float) -> tuple:
    R = same * rho**lags / (1 - rho**2)
    slope = same * lags * rho ** np.maximum(lags - 1, 0) / (1 - rho**2) + 2 * rho * R / (1 - rho**2)
    return A * same + B * R, [same, R, B * slope], lambda J: 0 * R


def dense_fit(data: fb.AreaData, parts: Callable, start: list[float]) -> tuple[np.ndarray, int]:
    """Return the MSEs and the iterations of REML by Fisher's scoring, as R's packages do it.

    The last parameter is a correlation. It stops once no parameter moves by 1e-6 standard errors.
    """
    X, y, D, x = data.X, data.y, data.D, np.array(start)
    low = np.r_[np.zeros(len(x) - 1), -0.9998]
    for iteration in range(1, 500):  # noqa: B007
        G, slopes, curvature = parts(*x)
        W = np.linalg.inv(G + np.diag(D))
        Q = np.linalg.inv(X.T @ W @ X)
        P = W - W @ X @ Q @ (X.T @ W)
        products, z = [P @ slope for slope in slopes], P @ y
        score = (
            np.array([z @ a @ z - np.trace(b) for a, b in zip(slopes, products, strict=True)]) / 2
        )
        information = np.array([[np.vdot(a, b.T) for b in products] for a in products]) / 2
        free, step = (x > low) | (score > 0), np.zeros(len(x))
        step[free] = np.linalg.solve(information[np.ix_(free, free)], score[free])
        if step @ score < 1e-12:
            break
        while abs(x[-1] + step[-1]) > 0.9998:
            step /= 2
        x = np.maximum(x + step, low)
    J, B = np.linalg.inv(information), D[:, None] * W
    rows = [B @ slope for slope in slopes]
    g3 = sum((a @ W * np.tensordot(j, rows, 1)).sum(1) for a, j in zip(rows, J, strict=True))
    g1, g2, g4 = (B * G).sum(1), (B @ X @ Q * (B @ X)).sum(1), (B @ curvature(J) * B).sum(1)
    return g1 + g2 + 2 * g3 - g4, iteration


def fit_time(make: Callable[[], fb.AreaData], method: object) -> float:
    """Time a fit with its table of areas, on new data each time, so that nothing is reused."""
    fresh = [make() for _ in range(8)]
    return best_time(lambda: fb.fit(fresh.pop(), method, rng=1).areas, budget=0, least=7)


def dense() -> None:
    # Ours go first: once large arrays have been freed, the allocator spares a fit its page faults.
    rao_yu, sar = fit_time(states, "rao-yu"), fit_time(partial(grid, 25, 40), "sar")
    spatial, panel = grid(25, 40), states()
    area, period = panel.relations.area, panel.relations.period
    by_time = partial(dense_rao_yu, 1.0 * (area[:, None] == area), abs(period[:, None] - period))
    by_space = partial(dense_sar, weights(spatial.relations.neighbours).toarray())
    rows = []
    for name, data, method, ours, parts, n_variances in (
        ("SAR, 1,000 areas on a grid", spatial, "sar", sar, by_space, 1),
        ("Rao-Yu, 51 states in 10 years", panel, "rao-yu", rao_yu, by_time, 2),
    ):
        began = time.process_time()
        mse, iterations = dense_fit(data, parts, [np.median(data.D)] * n_variances + [0.5])
        theirs = time.process_time() - began
        gap = np.abs(fb.fit(data, method).mse / mse - 1).max()
        rows.append([name, duration(ours), duration(theirs), iterations, f"{theirs / ours:.0f}×"])
        rows[-1].append(f"{gap:.0e}")
    header = ["REML with its MSE", "fhbayes", "Dense", "Its iterations", "Ratio", "Gap in MSE"]
    print_table("Beside dense NumPy", header, rows)


def sar_system(
    data: fb.AreaData, A: float, rho: float
) -> tuple[sparse.csc_array, sparse.csc_array]:
    R = sparse.eye_array(len(data)) - rho * weights(data.relations.neighbours)
    return (R.T @ R / A + sparse.diags_array(1 / data.D)).tocsc(), R.tocsc()


def sparse_lu_fit(data: fb.AreaData) -> np.ndarray:
    """Return the REML estimates of SAR, without any MSE, from SciPy's sparse LU."""
    columns = np.column_stack([data.X, data.y])
    pull = columns / data.D[:, None]

    def loss(x: np.ndarray) -> float:
        H, R = map(splu, sar_system(data, np.exp(x[0]), np.tanh(x[1])))
        logs = [np.log(np.abs(each.U.diagonal())).sum() for each in (H, R)]
        root = np.linalg.cholesky(pull.T @ (columns - H.solve(pull))).diagonal()
        return (
            logs[0] - 2 * logs[1] + len(pull) * x[0] + 2 * np.log(root[:-1]).sum() + root[-1] ** 2
        )

    found = minimize(loss, [np.log(np.median(data.D)), 0.5], method="L-BFGS-B").x
    return np.array([np.exp(found[0]), np.tanh(found[1])])


def on_counties() -> None:
    data = counties()
    rows = [
        [
            "SAR by SciPy's sparse LU, no MSE",
            duration(best_time(lambda: sparse_lu_fit(data), least=1)),
            "",
        ]
    ]
    for name, structure in {"regions": fb.Regions(), "sar": fb.SAR(), "bym2": fb.BYM2()}.items():
        method = fb.EBLUP(structure=structure)
        approximate = fb.fit(data, method).mse
        with mock.patch("fhbayes.model.correlated.MOST_EXACT", len(data)):
            gap = np.abs(approximate / fb.fit(data, method).mse - 1).max()
        rows.append(
            [f"{name}, REML with its MSE", duration(fit_time(counties, method)), f"{gap:.2%}"]
        )
    for name, method in {
        "sar, 1,000 resamples": fb.EBLUP(interval=fb.Bootstrap(), structure=fb.SAR()),
        "bayes-regions": "bayes-regions",
        "bayes-bym2": "bayes-bym2",
    }.items():
        began = time.process_time()
        fb.fit(data, method, rng=1)
        rows.append([name, duration(time.process_time() - began), ""])
    print_table("3,144 counties", ["Fit", "CPU time", "Largest gap to the exact MSE"], rows)


def large() -> None:
    """Print the measures at 30,000 areas, in a process of their own."""
    fb.fit(grid(30, 30), "sar")
    data, began = grid(150, 200), time.process_time()
    fit = fb.fit(data, "sar")
    seconds, memory = time.process_time() - began, peak_memory()
    H = sar_system(data, *fit.parameters["estimate"].iloc[-2:])[0]
    best = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0,
        "options": {"SymmetricMode": True},
    }
    print(json.dumps([seconds, memory, best_time(lambda: splu(H, **best))]))


def scale() -> None:
    seconds, memory, one = run_module("structures", "large")
    row = [duration(seconds), duration(one), f"{seconds / one:.0f}", f"{memory:,.0f} MB"]
    header = ["REML with its MSE", "One sparse LU", "Ratio", "Peak memory"]
    print_table("SAR on 30,000 areas", header, [row])


def bym2() -> None:
    """Set `bayes-bym2` beside models/bym2.py under nutpie's defaults, its compiling untimed."""
    import runpy

    import nutpie

    from fhbayes.bayes.summary import rhat_and_ess

    data, rows = counties(), []

    def row(name: str, posterior: object, seconds: float) -> None:
        names = ("effect_variance", "spatial_share", "beta", "theta")
        draws = [np.atleast_3d(np.asarray(posterior[each])) for each in names]
        rhat, ess = rhat_and_ess(np.moveaxis(np.concatenate(draws, axis=2), 2, 0))
        rows.append([name, duration(seconds), f"{ess.min():,.0f}", f"{rhat.max():.3f}"])
        rows[-1].append(f"{ess.min() / seconds:.3g}")

    began = time.process_time()
    fit = fb.fit(data, "bayes-bym2", rng=1)
    row("`bayes-bym2`", fit.idata["posterior"], time.process_time() - began)
    build = runpy.run_path(str(ROOT / "models" / "bym2.py"))["build"]
    model = nutpie.compile_pymc_model(build(data.y, data.X, data.D, data.relations.neighbours))
    began = time.process_time()
    trace = nutpie.sample(model, chains=4, seed=1, save_warmup=False, progress_bar=False)
    row("Textbook", trace["posterior"], time.process_time() - began)
    header = ["Model", "CPU time", "Least ESS", "Worst R-hat", "ESS a second"]
    print_table("BYM2 on 3,144 counties, 4 chains of 1,000 draws", header, rows)


def tails() -> None:
    """Fit Student-t effects to the counties. It takes minutes, so it runs only when it is named."""
    data, rows = counties(), []
    for structure in ("regions", "bym2"):
        began = time.process_time()
        checks = fb.fit(data, fb.Bayes("t", structure=structure), rng=1).diagnostics
        seconds = duration(time.process_time() - began)
        rows.append([structure, seconds, f"{checks['ess']:,.0f}", f"{checks['rhat']:.3f}"])
    print_table("Student-t effects", ["Structure", "CPU time", "Least ESS", "Worst R-hat"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fb.FHBayesWarning)
    parts = {"dense": dense, "counties": on_counties, "scale": scale, "bym2": bym2}
    usual, parts = list(parts), parts | {"large": large, "tails": tails}
    if not DATA.is_dir():
        print("The folder ../shared, with the data, is absent.")
    for part in sys.argv[1:] or usual * DATA.is_dir():
        parts[part]()
