"""What a fit's model answers, against dense algebra, and what it says is unavailable."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fhbayes as fb
from tests.own_parts import DECAY_CODE, Decay

M = 60
DECAY = Decay(np.arange(M))
VALUES = {"Intercept": 5.0, "x": 1.0, "effect_variance": 4.0, "rho": 0.9}


def coast():
    rng = np.random.default_rng(3)
    x, D = rng.normal(size=M), rng.uniform(0.05, 0.3, M)
    y = rng.multivariate_normal(5 + x, 4 * 0.9**DECAY.distances + np.diag(D))
    y[7] = np.nan
    return fb.AreaData(pd.DataFrame({"y": y, "x": x, "D": D}), "y ~ x", variance="D")


class Undeclared:
    """A spatial method of the user's own, at fixed parameters."""

    def fit(self, data, *, level, rng):
        rows = {name: [value] * 4 for name, value in VALUES.items()}
        return fb.Fit(data, np.nan_to_num(data.y), np.ones(M), level=level, parameters=rows)


class Declared(Undeclared):
    structure = DECAY


def test_the_manuals_structure_is_short():
    assert len(DECAY_CODE.splitlines()) < 40


def test_the_checks_of_a_declared_structure_are_those_of_its_dense_model():
    data = coast()
    kept = data.sampled
    V = (4 * 0.9**DECAY.distances + np.diag(np.nan_to_num(data.D)))[np.ix_(kept, kept)]
    X, y = data.X[kept], data.y[kept]

    def gls(rows):
        W = np.linalg.inv(V[np.ix_(rows, rows)])
        information = X[rows].T @ W @ X[rows]
        return np.linalg.solve(information, X[rows].T @ W @ y[rows]), information, W

    beta, information, _ = gls(np.arange(len(y)))
    values = VALUES | {"Intercept": beta[0], "x": beta[1]}
    residuals = fb.fit(data, Declared()).model.at(values).residuals
    normal = stats.multivariate_normal(X @ beta, V)
    assert residuals.log_likelihood == pytest.approx(normal.logpdf(y))
    for i in (0, 6, 30):
        # Kriging from a fit without the area gives its residual and its influence.
        rest = np.delete(np.arange(len(y)), i)
        b, H, W = gls(rest)
        k = W @ V[rest, i]
        d = X[i] - X[rest].T @ k
        error = y[i] - X[i] @ b - k @ (y[rest] - X[rest] @ b)
        variance = V[i, i] - k @ V[rest, i] + d @ np.linalg.solve(H, d)
        assert_allclose(residuals.standardised[i], error / np.sqrt(variance))
        assert_allclose(residuals.cooks_distances[i], (b - beta) @ information @ (b - beta) / 2)
    assert residuals.n_parameters == 4


def test_a_method_without_a_model_is_checked_as_independent_and_told_so(tmp_path):
    data = coast()
    fits = [fb.fit(data, method) for method in (Undeclared(), Declared())]
    assumed, declared = map(fb.diagnose, fits)
    r, sd = (data.y - data.X @ [5, 1])[data.sampled], np.sqrt(4 + data.D[data.sampled])
    assert assumed.measures["log_likelihood"] == pytest.approx(stats.norm(0, sd).logpdf(r).sum())
    assert declared.measures["log_likelihood"] > assumed.measures["log_likelihood"] + 10
    assert "assume independent normal" in " ".join(assumed.notes)
    assert "assume" not in " ".join(declared.notes)
    for fit, checks in zip(fits, (assumed, declared), strict=True):
        assert fb.diagnose(fb.load(fit.save(tmp_path, overwrite=True))).notes == checks.notes
        page = fit.to_html(tmp_path.parent / "page.html").read_text(encoding="utf-8")
        assert "effects are independent" not in page
        assert (DECAY.describe() in page) == (checks is declared)


def test_what_a_model_lacks_is_unavailable():
    crops = fb.datasets.load("crops")
    checks = fb.diagnose(fb.fit(crops, "fixed-composite"))
    assert "log_likelihood" not in checks.measures
    assert "unavailable. This method has no random area effects" in " ".join(checks.notes)
    with pytest.raises(fb.DataError, match="Only a Bayesian fit"):
        fb.fit(crops).model.to_pymc()
    with pytest.raises(fb.DataError, match="area effects with a positive variance"):
        fb.fit(coast(), Declared()).plot("effects")


def test_an_area_level_method_on_records_has_the_area_level_model():
    crops = fb.datasets.load("crops")
    own, plain = fb.fit(crops, "area-reml"), fb.fit(crops.to_area_data(pooled=True))
    assert own.model.describe() == plain.model.describe()
    assert own.model.residuals.log_likelihood == plain.model.residuals.log_likelihood


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"parameters": {"rho": (1, 0)}}, "two rising finite numbers"),
        ({"parameters": ["rho"]}, "two rising finite numbers"),
        ({"covariance": lambda self, data, **values: np.eye(3)}, "60 × 60 matrix"),
        ({"parameters": {"rho": (0, np.inf)}}, "in proportion to one variance"),
        ({"parameters": {"rho": (0, 3)}}, "positive definite"),
    ],
)
def test_a_faulty_structure_is_refused_with_the_remedy(members, message):
    structure = type("Faulty", (Decay,), members)(np.arange(M))
    with pytest.raises(fb.DataError, match=message):
        fb.fit(coast(), fb.EBLUP(structure=structure))


def test_rows_by_area_and_time_keep_their_two_levels(tmp_path):
    ids = pd.MultiIndex.from_product([["a", "b", "c"], [2020, 2021]], names=["area", "time"])
    data = fb.AreaData.from_arrays([1, 4, 2, 8, 5, 7], 1.0)._with(ids=ids)
    comparison = fb.load(fb.compare(data, ["direct", "reml"]).save(tmp_path))
    assert comparison.fits["reml"].areas.index.equals(ids)
    assert list(comparison.areas.columns[:3]) == ["method", "area", "time"]
    change = comparison.fits["direct"].linear_combination({("a", 2021): 1, ("a", 2020): -1})
    assert change[["estimate", "mse"]].iloc[0].tolist() == [3, 2]
    assert "2021" in repr(comparison.fits["reml"])
