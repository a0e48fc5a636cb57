"""What a fit should be checked for before its figures are published."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from fhbayes.arrays import Array
from fhbayes.comparison.formulas import rival_scales
from fhbayes.data import Data
from fhbayes.data.ids import shown_ids, with_labels
from fhbayes.effects import Normal
from fhbayes.errors import DataError, name_areas
from fhbayes.model import Model, Residuals
from fhbayes.model.residuals import CLEAR_AIC
from fhbayes.outline import Displayed, Heading, Outline, hands_out
from fhbayes.publishing.correlation import Rows, correlation_notes, correlation_tests
from fhbayes.publishing.patterns import pattern_notes, pattern_table
from fhbayes.results import Fit
from fhbayes.results.extrapolation import extrapolation, extrapolation_note, uses_model

_TEST_LEVEL = 0.05
_LEAST_SKEWNESS, _LEAST_KURTOSIS = 0.5, 1.0
"""A smaller departure from the normal law changes little, however significant it is."""
_MODEL_COLUMNS = ["residual", "effect", "error", "leverage", "cooks_distance"]
_FLAGS = ["outlying", "influential"]


@hands_out("areas", "tests", "measures", "notes", "patterns")
@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Displayed):
    """The checks of one fit; `diagnose` makes them.

    Attributes
    ----------
    areas : DataFrame
        By id, with any names in `label`. `residual` is the direct less the regression estimate,
        standardised: N(0, 1) if the model holds. For counts it is a randomised quantile residual.
        `effect` is the predicted area effect over √A, and `error` the direct less the model
        estimate over √D. Then `leverage`, `cooks_distance`, the flags `outlying` and
        `influential`, `direct_cv`, `cv`, and `cv_gain`, which is 1 − cv/direct_cv.
    tests : DataFrame
        `statistic`, `df` and `p_value` of `shapiro_wilk`, `skewness` and `kurtosis` (on the
        residuals), `brown` and `bias_regression` (an F with 2 and `df` degrees of freedom).
        Neighbours add `moran`, regions `region_correlation`, and periods `time_correlation`.
    measures : Series
        `log_likelihood`, `aic`, `bic`, `bias_intercept`, `bias_slope`, `bias_slope_expected` (from
        shrinkage alone), `median_direct_cv`, `median_cv`, `median_cv_gain` and `share_improved`.
    notes : list of str
        What these show, in sentences.
    patterns : DataFrame
        One row for the regression estimate, each numeric covariate, and the sample size (or else
        the sampling variance). `trend_share` is the share of the residuals' variance that a trend
        along it explains, and `spread_ratio` their mean size in its top third over that in its
        bottom third. Each has a p-value. It takes 12 areas.
    """

    areas: pd.DataFrame
    tests: pd.DataFrame
    measures: pd.Series
    notes: list[str]
    patterns: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _outline(self) -> Outline:
        flagged = self.areas.loc[self.areas[_FLAGS].any(axis=1)]
        flagged = flagged.sort_values("residual", key=np.abs, ascending=False).head(10)
        shown = flagged.filter(["label", "residual", *_MODEL_COLUMNS[3:], *_FLAGS])
        tests = self.tests.astype({"df": "Int64"}).assign(p_value=self.tests["p_value"].map(_p))
        blocks = [self.notes, tests, self.measures.astype(object).to_frame()]
        if len(patterns := self.patterns):
            p_values = {k: x.map(_p) for k, x in patterns.filter(like="p_value").items()}
            shares = patterns["trend_share"].map("{:.1%}".format, na_action="ignore")
            patterns = patterns.assign(trend_share=shares, **p_values)
            blocks += [Heading("Patterns in the residuals"), patterns]
        blocks += [Heading("Flagged areas"), shown] * bool(len(shown))
        return Outline("Diagnostics", blocks)


def diagnose(fit: Fit) -> Diagnostics:
    """Check a fit: the shape and patterns of its residuals, outliers, influence and gain in CV.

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
    if line:
        # A best predictor's covariance with the direct estimate exceeds its variance by its MSE.
        line["bias_slope_expected"] = 1 + np.mean(fit.se[compared] ** 2) / estimate.var()
    values |= line | {f"median_{name}": cv[name].median() for name in cv.columns[-3:]}
    values["share_improved"] = (cv["cv_gain"] > 0).mean()
    measures = pd.Series(values, dtype=float, name="value").rename_axis("measure")
    patterns = pattern_table(fit.model)
    is_normal = fit.model.family in (None, Normal())
    shape, is_skewed = _shape(tests, areas["residual"].count(), is_normal)
    trends, is_curved = pattern_notes(patterns, _TEST_LEVEL)
    notes = [*_gain(areas, measures), *shape, *trends]
    notes += _scale(fit) if is_skewed or is_curved else []
    notes += _flagged(areas.set_axis(shown_ids(data)), is_normal) + _extrapolated(fit)
    notes += _agreement(tests["p_value"], measures)
    notes += correlation_notes(fit.model, data, tests, _TEST_LEVEL)
    notes += _basis(fit.model)
    if data.transform and "aic" in measures:
        notes.append(
            f"The likelihood, AIC and BIC here are on the {data.transform} scale, so they cannot "
            "be compared with those on another. fb.compare_formulas ranks the scales."
        )
    return Diagnostics(with_labels(areas, data), tests, measures, notes, patterns)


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
    areas[_FLAGS] = False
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


def _gain(areas: pd.DataFrame, measures: pd.Series) -> list[str]:
    if np.isnan(measures["median_cv_gain"]):
        return []
    counted, sampled = areas["cv_gain"].count(), areas["error"].count()
    which = f"{counted:,} areas that have a direct CV" if counted < sampled else "sampled areas"
    share = measures["share_improved"]
    share = min(share, 0.99) if share < 1 else share  # Nearly all must not round to 100%.
    return [
        f"The median CV is {measures['median_cv']:.1%}, against "
        f"{measures['median_direct_cv']:.1%} for the direct estimates; it is lower in "
        f"{share:.0%} of the {which}."
    ]


def _shape(tests: pd.DataFrame, n_areas: int, is_normal: bool) -> tuple[list[str], bool]:
    """Say how far from normal the residuals are, and whether a transform may mend that."""
    judges = ["shapiro_wilk"] if "shapiro_wilk" in tests.index else ["skewness", "kurtosis"]
    if (p_values := tests["p_value"].filter(judges)).empty:
        return [], False
    if not (p_values < _TEST_LEVEL / len(judges)).any():
        weak = ", but with so few areas the test is weak" if n_areas < 50 else ""
        return [f"The residuals give no evidence against normality{weak}."], False
    sizes = tests["statistic"].filter(["skewness", "kurtosis"])
    skewness, kurtosis = sizes.get("skewness", 0.0), sizes.get("kurtosis", 0.0)
    shown = " and ".join(f"{k} {x:z.2f}" for k, x in sizes.items()).replace("kurt", "excess kurt")
    shown = shown and f" ({shown}; 0 for a normal distribution)"
    step = "A sensitivity analysis shows what skewed or heavy-tailed effects would change"
    if not is_normal:
        step = "That need not be a fault, since this fit does not assume normal effects"
    if abs(skewness) >= _LEAST_SKEWNESS:
        side = "right" if skewness > 0 else "left"
        found = f"are skewed to the {side}{shown}. {step}"
    elif kurtosis >= _LEAST_KURTOSIS:
        found = f"have heavy tails{shown}. {step}"
    elif len(sizes) == 2 and kurtosis > -_LEAST_KURTOSIS:
        found = f"differ significantly from normal ones, but by little{shown}"
        return [f"The residuals {found}."], False
    else:
        found = f"do not look normal{shown}. Look for a missing covariate, such as a grouping"
    return [f"The residuals {found}."], True


def _scale(fit: Fit) -> list[str]:
    """Fit the other scales, and name one only if it is clearly better."""
    if (rivals := rival_scales(fit.data)).empty:
        return []
    name, gap = rivals.index[0], rivals.iloc[0]
    if gap > -CLEAR_AIC:
        return [f"No other transform fits clearly better (tried: {', '.join(rivals.index)})."]
    better = "Leaving out the transform" if name == "none" else f"The {name} transform"
    return [f"{better} lowers AIC by {-gap:,.0f}, on the scale of the response. Try that first."]


def _flagged(areas: pd.DataFrame, is_normal: bool) -> list[str]:
    notes = []
    if (outlying := areas["residual"][areas["outlying"]].abs()).size:
        worst = outlying.sort_values(ascending=False).index
        harm = ", so probably shrunk too far towards the regression" * is_normal
        notes.append(f"Outlying{harm}: {name_areas(worst)}. Check the data there.")
    if areas["influential"].any():
        influential = name_areas(areas.index[areas["influential"]])
        notes.append(f"The regression coefficients depend heavily on {influential}.")
    return notes


def _extrapolated(fit: Fit) -> list[str]:
    note = extrapolation_note(shown_ids(fit.data), extrapolation(fit))
    return [note] if note else []


def _agreement(p_values: pd.Series, measures: pd.Series) -> list[str]:
    notes = []
    if p_values.get("brown", 1.0) < _TEST_LEVEL:
        notes.append("Brown's test finds that the model estimates differ from the direct ones.")
    elif "brown" in p_values:
        notes.append(
            "Brown's test does not reject, which is no evidence for the model: the estimates are "
            "made from the direct ones, so it passes almost any model."
        )
    if p_values.get("bias_regression", 1.0) < _TEST_LEVEL:
        notes.append(
            "The regression of the direct on the model estimates has the slope "
            f"{measures['bias_slope']:.2f}. Shrinkage alone would give about "
            f"{measures['bias_slope_expected']:.2f}, so a slope near that is no sign of bias, even "
            "though the test of the line y = x rejects."
        )
    return notes


def _p(p_value: float) -> str:
    return "" if np.isnan(p_value) else "<0.001" if p_value < 0.001 else f"{p_value:.3f}"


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
