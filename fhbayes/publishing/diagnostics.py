"""What a fit should be checked for before its figures are published."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from fhbayes.arrays import Array
from fhbayes.comparison import fitting
from fhbayes.data import Data
from fhbayes.errors import BoundaryWarning, DataError, DataWarning, name_areas, warn
from fhbayes.model import Model, Residuals, sampling_of
from fhbayes.model.residuals import information_criteria
from fhbayes.outline import Displayed, Heading, Outline, hands_out
from fhbayes.publishing.correlation import Rows, correlation_notes, correlation_tests
from fhbayes.results import Fit
from fhbayes.results.extrapolation import uses_model

_TEST_LEVEL = 0.05
_MODEL_COLUMNS = ["residual", "effect", "error", "leverage", "cooks_distance"]


@hands_out("areas", "tests", "measures", "notes")
@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Displayed):
    """The checks of one fit; `diagnose` makes them.

    Attributes
    ----------
    areas : DataFrame
        By id. `residual` is the direct less the regression estimate, standardised: N(0, 1) if
        the model holds. For counts it is a randomised quantile residual. `effect` is the
        predicted area effect over √A, and `error` the direct less the model estimate over √D. Then
        `leverage`, `cooks_distance`, the flags `outlying` and `influential`, `direct_cv`, `cv`, and
        `cv_gain`, which is 1 − cv/direct_cv.
    tests : DataFrame
        `statistic`, `df` and `p_value` of `shapiro_wilk`, `skewness` and `kurtosis` (on the
        residuals), `brown` and `bias_regression` (an F with 2 and `df` degrees of freedom).
        Neighbours add `moran`, regions `region_correlation`, and periods `time_correlation`.
    measures : Series
        `log_likelihood`, `aic`, `bic`, `bias_intercept`, `bias_slope`, `median_direct_cv`,
        `median_cv`, `median_cv_gain` and `share_improved`.
    notes : list of str
        What these show, in sentences.
    """

    areas: pd.DataFrame
    tests: pd.DataFrame
    measures: pd.Series
    notes: list[str]

    def _outline(self) -> Outline:
        flagged = self.areas.loc[self.areas["outlying"] | self.areas["influential"]]
        flagged = flagged.sort_values("residual", key=np.abs, ascending=False).head(10)
        shown = flagged[["residual", "leverage", "cooks_distance", "outlying", "influential"]]
        tests = self.tests.astype({"df": "Int64"}).assign(p_value=self.tests["p_value"].map(_p))
        blocks = [self.notes, tests, self.measures.astype(object).to_frame()]
        return Outline("Diagnostics", blocks + ([Heading("Flagged"), shown] if len(shown) else []))


def diagnose(fit: Fit) -> Diagnostics:
    """Check a fit: residuals, normality, outliers, influence, goodness of fit and gain in CV.

    Residuals and the likelihood are those of the normal model at the fit's parameters, on the
    model's scale. A method without an effect variance gets the other checks only.

    Examples
    --------
    >>> import fhbayes as fb
    >>> diagnostics = fb.diagnose(fb.fit(fb.datasets.load("milk"), "reml"))
    >>> round(float(diagnostics.measures["aic"]), 3)
    -15.355
    """
    check_publishable(fit)
    data, sampled = fit.data, fit.data.sampled
    if not uses_model(fit):
        raise DataError("Direct estimates have no model to check. Diagnose a method such as reml.")
    modelled = fit.model_scale or getattr(fit, "unbenchmarked", fit)
    residuals = fit.model.residuals if fit.model.has_residuals else None
    areas = _areas(fit, modelled, residuals)

    compared = sampled & (data.direct_se > 0)
    direct, estimate = data.direct[compared], fit.estimate[compared]
    line, line_test = bias_regression(direct, estimate) if compared.any() else ({}, {})
    rows = normality(areas["residual"].to_numpy())
    rows |= goodness_of_fit(direct - estimate, (data.direct_se**2 + fit.se**2)[compared])
    tests = pd.DataFrame.from_dict(
        rows | line_test | correlation_tests(fit.model),
        "index",
        float,
        ["statistic", "df", "p_value"],
    ).rename_axis("test")

    cv = areas.loc[areas["cv_gain"].notna()]
    values = {} if residuals is None else residuals.criteria()
    values |= line | {f"median_{name}": cv[name].median() for name in cv.columns[-3:]}
    values["share_improved"] = (cv["cv_gain"] > 0).mean()
    measures = pd.Series(values, dtype=float, name="value").rename_axis("measure")
    notes = _notes(areas, tests["p_value"], measures)
    notes += correlation_notes(fit.model, data, tests, _TEST_LEVEL)
    return Diagnostics(areas, tests, measures, notes + _basis(fit.model))


def compare_formulas(data: Data, formulas: Iterable[str]) -> pd.DataFrame:
    """Rank formulas for the same response by AIC, each fitted by maximum likelihood.

    An area with sampling variance 0 can make a likelihood grow without bound. If that happens
    under any formula, all are ranked on the other areas, with a warning.

    Returns
    -------
    DataFrame
        By formula, best first: `n_parameters`, `effect_variance`, `log_likelihood`, `aic`,
        `bic`, `delta_aic` and `delta_bic`, the distances to the best, and `n_areas`, the
        number of areas in the likelihood.

    Examples
    --------
    >>> import fhbayes as fb
    >>> fb.compare_formulas(fb.datasets.load("milk"), ["y ~ 1", "y ~ C(major_area)"]).index[0]
    'y ~ C(major_area)'
    """
    fitting.check_data(data)
    models = {}
    for formula in [formulas] if isinstance(formulas, str) else formulas:
        with _ranking(formula):
            model = data.with_formula(formula)
        models[formula] = model.model_scale
    if not models:
        raise DataError("No formula was given. List at least one, such as 'y ~ 1'.")
    try:
        table = _criteria(models)
    except DataError:
        if not (exact := sampling_of(data).exact_areas()).any():
            raise
        where = name_areas(data.ids[exact])
        try:
            table = _criteria({k: sampling_of(each).without(exact) for k, each in models.items()})
        except DataError as error:
            raise DataError(f"Without {where}, of sampling variance 0: {error}") from None
        warn(
            f"The sampling variance of {where} is 0 or of rounding size, which leaves the "
            "likelihood without a maximum. All formulas are therefore ranked on the other "
            f"{table['n_areas'].iloc[0]:,} sampled areas.",
            DataWarning,
        )
    table = table.rename_axis("formula").sort_values("aic")
    deltas = {f"delta_{c}": table[c] - table[c].min() for c in ("aic", "bic")}
    return table.drop(columns="n_areas").assign(**deltas, n_areas=table["n_areas"])


@contextmanager
def _ranking(formula: str) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"{formula!r} cannot be ranked by AIC. {error}") from None


def _criteria(models: Mapping[str, Data]) -> pd.DataFrame:
    rows = {}
    for formula, model in models.items():
        with _ranking(formula), warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)  # The table shows the zero.
            fit = fitting.fit(model, "ml", rng=0)
        if fit.model.has_residuals or "log_likelihood" not in fit.diagnostics:
            k, scores = fit.model.residuals.n_parameters, fit.model.residuals.criteria()
        else:
            k = len(fit.parameters)
            scores = information_criteria(fit.diagnostics["log_likelihood"], k, len(model.y))
        sizes = {"n_parameters": k, "effect_variance": fit.effect_variance}
        rows[formula] = sizes | scores | {"n_areas": int(model.sampled.sum())}
    return pd.DataFrame.from_dict(rows, "index")


def check_publishable(fit: Fit) -> None:
    """Refuse what is not a fit, and a fit whose sampler did not converge."""
    if not isinstance(fit, Fit):
        raise DataError(
            f"Expected a Fit, not {type(fit).__name__}. Take one from fb.fit, or from a "
            "comparison, as in comparison.fits['reml']."
        )
    if not fit.converged:
        raise DataError("This fit did not converge. Fit it again with more draws.")


def direct_cv(data: Data) -> Array:
    """Return the CV of the direct estimates; NaN where one is 0 and has no error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return data.direct_se / np.abs(data.direct)


def _areas(fit: Fit, modelled: Fit, residuals: Residuals | None) -> pd.DataFrame:
    data, sampled = modelled.data, fit.data.sampled
    areas = pd.DataFrame(np.nan, data.ids.view(), _MODEL_COLUMNS)
    areas["outlying"] = areas["influential"] = False
    errors = data.direct - modelled.estimate
    areas["error"] = errors / np.where(data.direct_se > 0, data.direct_se, np.nan)
    if residuals is not None:
        for name, values in {
            "residual": residuals.standardised,
            "effect": fit.model.standardised_effects(modelled.estimate),
            "leverage": residuals.leverages,
            "cooks_distance": residuals.cooks_distances,
            "outlying": residuals.outlying,
            "influential": residuals.influential,
        }.items():
            areas.loc[sampled, name] = values
    before, after = direct_cv(fit.data), fit.areas["cv"].to_numpy()
    comparable = np.where((before > 0) & np.isfinite(before), before, np.nan)
    return areas.assign(direct_cv=before, cv=after, cv_gain=1 - after / comparable)


def _basis(model: Model) -> list[str]:
    """Say which model the residuals belong to, unless it is the method's own and the usual one."""
    try:
        model.residuals  # noqa: B018
    except DataError as error:
        return [f"Residuals and the likelihood are unavailable. {error}"]
    if model.assumed:
        return [
            "The method declares no model, so the residuals and the likelihood assume independent "
            "normal area effects. If it fits another model, they do not apply."
        ]
    return [] if model.is_independent else ["Each residual is conditional on the other areas."]


def _notes(areas: pd.DataFrame, p_values: pd.Series, measures: pd.Series) -> list[str]:
    notes = []
    if not np.isnan(measures["median_cv_gain"]):
        counted, sampled = areas["cv_gain"].count(), areas["error"].count()
        which = f"{counted:,} areas that have a direct CV" if counted < sampled else "sampled areas"
        notes.append(
            f"The median CV is {measures['median_cv']:.1%}, against "
            f"{measures['median_direct_cv']:.1%} for the direct estimates; it is lower in "
            f"{measures['share_improved']:.0%} of the {which}."
        )
    judges = ["shapiro_wilk"] if "shapiro_wilk" in p_values else ["skewness", "kurtosis"]
    shape = p_values.filter(judges)
    if (shape < _TEST_LEVEL / len(judges)).any():
        notes.append(
            "The residuals do not look normal. Try a transform, or see what heavy-tailed and "
            "skewed effects change."
        )
    elif len(shape):
        weak = ", but with so few areas the test is weak" if areas["residual"].count() < 50 else ""
        notes.append(f"The residuals give no evidence against normality{weak}.")
    if (outlying := areas["residual"][areas["outlying"]].abs()).size:
        worst = outlying.sort_values(ascending=False).index
        notes.append(f"Outlying, so probably shrunk too far: {name_areas(worst)}.")
    if areas["influential"].any():
        notes.append(f"The coefficients rest on {name_areas(areas.index[areas['influential']])}.")
    if "brown" in p_values:
        agree = "differ from" if p_values["brown"] < _TEST_LEVEL else "are consistent with"
        notes.append(f"By Brown's test, the model estimates {agree} the direct ones.")
    if p_values.get("bias_regression", 1.0) < _TEST_LEVEL:
        notes.append(
            f"The bias regression departs from y = x, with the slope {measures['bias_slope']:.2f}. "
            "Shrinkage alone gives a slope above 1, as each estimate shares its direct one's error."
        )
    return notes


def _p(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


def normality(residuals: Array) -> Rows:
    """Test standardised residuals: Shapiro–Wilk, and the skewness and the excess kurtosis."""
    from scipy import stats

    z = residuals[~np.isnan(residuals)]
    if len(z) < 3 or np.ptp(z) < 1e-6:
        return {}
    rows: Rows = {}
    if len(z) <= 5000:  # SciPy vouches for the p-value only so far.
        statistic, p_value = stats.shapiro(z)
        rows["shapiro_wilk"] = (statistic, np.nan, p_value)
    if len(z) >= 8:
        rows["skewness"] = (stats.skew(z), np.nan, stats.skewtest(z).pvalue)
    if len(z) > 20:
        rows["kurtosis"] = (stats.kurtosis(z), np.nan, stats.kurtosistest(z).pvalue)
    return rows


def goodness_of_fit(differences: Array, variances: Array) -> Rows:
    """Test direct less model estimates against the sum of their MSEs (Brown et al. 2001)."""
    used = variances > 0
    statistic, df = np.sum(differences[used] ** 2 / variances[used]), used.sum()
    return {"brown": (statistic, df, chdtrc(df, statistic))} if df else {}


def bias_regression(direct: Array, estimate: Array) -> tuple[dict[str, float], Rows]:
    """Regress direct on model estimates, and test the line against y = x (Brown et al. 2001)."""
    x, y, df = estimate - estimate.mean(), direct - direct.mean(), len(direct) - 2
    if df < 1 or np.ptp(estimate) <= 1e-12 * np.ptp(direct):
        return {}, {}
    slope = x @ y / (x @ x)
    line = {"bias_intercept": direct.mean() - slope * estimate.mean(), "bias_slope": slope}
    squares = np.sum((y - slope * x) ** 2)
    if squares == 0:
        return line, {}
    statistic = max(0.0, np.sum((direct - estimate) ** 2) - squares) / 2 / (squares / df)
    return line, {"bias_regression": (statistic, df, fdtrc(2, df, statistic))}
