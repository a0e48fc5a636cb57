"""Warnings for data that can be fitted, but show the marks of a common mistake."""

from __future__ import annotations

import re

import numpy as np
from scipy.special import chdtr, stdtr

from fhbayes.arrays import Array
from fhbayes.data.design import Design, negligible
from fhbayes.data.variances import Survey, VarianceRecipe
from fhbayes.errors import DataWarning, warn
from fhbayes.reading import Table
from fhbayes.reading.cells import as_text, name_key

_UNLIKELY = 1e-4
_NAMES = {
    "cv_percent": r"c v|cv(?:s|dir\w*|pct)?|rses?|prse|coef\w* (?:of |de )?var\w*|variationskoef\w+"
    r"|rel(?:ative)? (?:se|std|standard|error)|rrmse|err\w+ relati\w+",
    "variance": r"var|variances?|varian[zc]a?|vardir|vi|mse",
    "se": r"s ?e|sd|sei|sem|std|stderr|ste|rmse|(?:std|st|standard) ?(?:err|error|dev|deviation)s?"
    r"|standardfehler|erreur type|error est[aá]ndar|erro padr[aã]o|standaardfout|medelfel"
    r"|errore standard",
    "moe": r"[a-z]*moes?|mo e|conf int|margins?|marge[nm]?|felmarginal|half ?width|plus ?minus|^me$"
    r"|^mp? [a-z]{3,}.*|[bcs] ?\d{4,5}[a-i]?(?: c ?\d\d)? \d{3} ?m|dp ?\d\d \d{4} ?p?m",
    "lower": r"[lu](?:cl|ci|cb)|ci (?:l|u|lo|hi|lb|ub|low|upp|high|lower|upper)"
    r"|(?:lower|upper|upp)$|^(?:lb|ub|ll|ul|lo|hi|low|high)$|^(?:[lu][bl]?|lo|hi|low|high) 9[059]"
    r"|(?:low|high|lower|upper)(?: \w+){0,3} (?:limits?|bounds?|ci|cl|confidence)"
    r"|(?:lower|upper) 9[059]|(?:conf|confidence|ci)(?: \w+){0,3} (?:low|high|lower|upper|limits?)"
    r"|(?:l[ií]mite?|borne) (?:inf|sup)\w*|(?:unter|ober|onder|boven)gren\w+",
}
"""The words in a column's name that say which kind of error it holds."""
_PLURALS = {
    "variance": "variances",
    "se": "standard errors",
    "moe": "margins of error",
    "cv_percent": "coefficients of variation",
    "lower": "confidence limits",
}


def warn_of_mistakes(
    table: Table, response: str, recipe: VarianceRecipe, survey: Survey, design: Design, y: Array
) -> None:
    """Warn of false zeros, of estimates that went missing, and of errors on the wrong scale."""
    if survey.df is None and recipe.sampling is None:
        _warn_of_zeros(table, recipe, survey, design.D)
    if recipe.sampling is not None:
        _warn_of_units(response, recipe, survey)
    if recipe.column is None or recipe.kind is None:
        return
    _warn_of_signs(table, response, recipe.column, survey)
    if not recipe.from_sizes and (doubt := _other_kind(recipe, survey, design, y)):
        column, (other, evidence) = recipe.column, doubt
        remedy = f"give it as {other}={column!r} (--{other.replace('_', '-')} on a command)"
        remedy += ", with moe_level" * (other == "moe")
        if other == "lower":
            remedy = "give both limits, as lower and upper, with ci_level (--ci-level on a command)"
        warn(
            f"Column {column!r} was given as {_PLURALS[recipe.kind]}, but may hold "
            f"{_PLURALS[other]}: {evidence}. If so, {remedy}.",
            DataWarning,
        )
    else:
        _warn_of_level(recipe)


def _other_kind(
    recipe: VarianceRecipe, survey: Survey, design: Design, y: Array
) -> tuple[str, str] | None:
    """Return the kind of error that the column seems to hold instead, and the evidence."""
    kind = str(recipe.kind)
    if named := _kind_of_name(str(recipe.column), kind):
        return named, "its name says so"
    if kind != "lower" and _are_limits(survey):
        return "lower", "they follow the estimates closely, always on the same side"
    if kind not in ("variance", "se"):
        return None
    evidence = (
        _evidence_of_sizes(survey, kind)
        or _evidence_of_range(survey, kind)
        or _evidence_of_scatter(survey, kind, design, y)
    )
    return ("se" if kind == "variance" else "variance", evidence) if evidence else None


def warn_of_small_samples(recipe: VarianceRecipe, survey: Survey) -> None:
    """Warn if variances from so few units count as known that a 95% interval would cover 93.5%."""
    if survey.n is None or survey.df is not None or recipe.smooth or recipe.from_sizes:
        return
    n = survey.n[survey.has_error & (survey.n > 0)]
    if n.size and (coverage := np.mean(2 * stdtr(np.maximum(n - 1, 1), 1.96) - 1)) < 0.935:
        warn(
            f"The samples in column {recipe.n!r} are small (median {np.median(n):g}), but their "
            f"variances count as known, so a 95% interval covers about {coverage:.0%}. Give their "
            f"degrees of freedom: df='{recipe.n} - 1' (--df on a command), or a column of clusters "
            "less strata if the sample is clustered.",
            DataWarning,
        )


def all_or_none(direct: Array) -> Array:
    """Mark the direct estimates that are 0, or that are a proportion of 1 or of 100%."""
    top = np.nanmax(direct)
    return (direct == 0) | ((direct == top) & (top in (1, 100)))


def _warn_of_zeros(table: Table, recipe: VarianceRecipe, survey: Survey, D: Array) -> None:
    zero = (survey.variance >= 0) & ~survey.has_error & ~survey.controlled
    kept = (D == 0) | (recipe.smooth is None and not recipe.from_sizes)
    no_variation = all_or_none(survey.direct)
    if survey.n is not None:
        no_variation |= survey.n <= 1
    if (false_census := zero & no_variation & kept).any():
        rounded = ", up to rounding," if survey.variance[false_census].any() else ""
        warn(
            f"Column {recipe.column!r} has a zero variance{rounded} for "
            f"{table.where(false_census)}, where the sample seems to have had no variation, as "
            "with a count of zero. Such an area is taken for a census and keeps its direct "
            "estimate with no error. Unless it is one, give the sample sizes n and smooth the "
            "variances (smooth='gvf' or 'binomial').",
            DataWarning,
        )
    if (replaced := zero & ~no_variation & ~kept).any():
        warn(
            f"The zero variance of {table.where(replaced)} was replaced by one from the sample "
            f"size. If the area is a census, write ***** in column {recipe.column!r} to keep it.",
            DataWarning,
        )


def _warn_of_signs(table: Table, response: str, column: str, survey: Survey) -> None:
    """Warn where a sign such as "-", which some offices print for zero, has an error beside it."""
    if (signed := ~survey.sampled).any():
        cells = as_text(table.raw(response)[signed])
        signed[signed] = cells.isin(["-", "--", "–", "—"])
    if signed.any() and (signed := signed & (survey.errors >= 0)).any():
        warn(
            f"Column {response!r} has a dash for {table.where(signed)}, which is read as 'no "
            f"estimate' although column {column!r} has a value. Write 0 if the dash means zero.",
            DataWarning,
        )


def _warn_of_units(response: str, recipe: VarianceRecipe, survey: Survey) -> None:
    """Warn of counts, percentages or rates per 1,000 where shares or plain rates belong."""
    assert survey.n is not None
    y, n = survey.direct[survey.sampled] / recipe.whole, survey.n[survey.sampled]
    rates, subject = recipe.sampling == "poisson", f"Column {response!r}"
    harm = "the model counts far too many events, and its intervals are far too short"
    if rates and _are_counts(y, n):
        warn(
            f"{subject} has only whole numbers, so it may hold counts, but sampling='poisson' "
            f"needs rates for one unit of the exposure {recipe.n!r}. If so, {harm}. Divide counts "
            f"by {recipe.n!r}, and rates per 1,000 by 1,000.",
            DataWarning,
        )
    elif base := _base_of_rates(y[y > 0], n[y > 0]):
        other = f", or divide {recipe.n!r} by {base:,} to keep that unit" * rates
        warn(
            f"{subject} may be given per {base:,}: times {recipe.n!r}, every value is a multiple "
            f"of {base:,}. If so, {harm}. Divide {response!r} by {base:,}{other}.",
            DataWarning,
        )
    elif np.median(y) > 1 and (events := np.median(y * n)) > 1e6:
        warn(
            f"{subject} times the exposure {recipe.n!r} is {events:,.0f} events in a typical area. "
            f"If the rates are per 1,000 or per 100,000, {harm}. Divide {recipe.n!r} by that base.",
            DataWarning,
        )


def _are_counts(y: Array, n: Array) -> bool:
    """Tell whole numbers from rates that are whole by chance, or were rounded."""
    chances = np.where(y * n % 1 == 0, 1 / np.maximum(n, 1), 0.1)[y > 0]
    if (y % 1).any() or np.log(chances).sum() > np.log(_UNLIKELY):
        return False
    # Counts grow with the exposure. Rates are seldom rounded by more than their error, √(y/n).
    small, large = np.array_split(np.argsort(n), 2)
    growth, variance = n[large].mean() / n[small].mean(), np.median((y / n)[y > 0])
    if growth < 2:
        return bool(variance < 1)
    return bool(variance < 0.01 or y[large].mean() > np.sqrt(growth) * y[small].mean())


def _base_of_rates(y: Array, n: Array) -> int | None:
    """Return the power of ten that divides every count y·n, if chance cannot explain that."""
    steps = 10.0 ** -np.arange(8)[:, None]
    is_rounded = np.abs(y - np.round(y / steps) * steps) <= 1e-7 * y
    slack = n * ((steps * is_rounded).max(axis=0) / 2 + 1e-6 * y)
    for base in (1_000_000, 100_000, 10_000, 1_000, 100):
        nearest = base * np.maximum(np.round(y * n / base), 1)
        chances = np.clip(2 * slack / base, 1 / base, 1)
        if (np.abs(y * n - nearest) <= slack).all() and np.log(chances).sum() < np.log(1e-7):
            return base
    return None


def _words(column: str) -> str:
    """Split a column's name, such as "lowerCI95", into words and numbers in lower case."""
    breaks = r"(?<=[a-z])(?=[A-Z\d])|(?<=[A-Z])(?=\d|[A-Z][a-z]{2})"
    spaced = re.sub(breaks, " ", re.sub(r"±|\+/?-", " plus minus ", column))
    return " ".join(re.findall(r"[^\W_]+", name_key(spaced)))


def _warn_of_level(recipe: VarianceRecipe) -> None:
    """Warn where a name such as "Lower 90% CI" says another level than the one that was given."""
    level = recipe.moe_level or recipe.ci_level
    for column in (recipe.column, recipe.upper) if level else ():
        found = re.findall(r"(?<!\d)(?:99[._,][589]|9[059])(?!\d)", str(column))
        said = {round(float(re.sub("[_,]", ".", x)) / 100, 3) for x in found}
        if said and round(float(level or 0), 3) not in said:
            option = "moe_level" if recipe.moe_level else "ci_level"
            warn(
                f"Column {column!r} is read at the level {level:g}, but its name says "
                f"{min(said):g}. If the name is right, give {option}={min(said):g}.",
                DataWarning,
            )
            return


def _kind_of_name(column: str, kind: str) -> str | None:
    """Return the kind of error that a column's name says, unless it also says the given `kind`."""
    name = _words(column)
    said = [each for each, words in _NAMES.items() if re.search(rf"\b(?:{words})\b", name)]
    if re.search(r"rel(?:ative)? (?:se|std|standard)|coef\w* (?:of |de )?var", name):
        said = ["cv_percent"]
    if kind == "variance" and re.search(r"(?<!\d)2(?!\d)|sq", name):
        return None
    if not said and kind != "moe" and re.search(r"\bci\b|confidence interval", name):
        said = ["moe" if kind != "lower" else kind]
    return said[0] if said and kind not in said else None


def _are_limits(survey: Survey) -> bool:
    """An error is seldom as large as its estimate, and does not follow it as a limit does."""
    used = survey.has_error & (survey.direct > 0)
    direct, given = survey.direct[used], survey.errors[used]
    if len(direct) < 8 or not 0.6 < np.median(given / direct) < 1.6 or np.ptp(direct) == 0:
        return False
    one_side = (given > direct).all() or (given < direct).all()
    return bool(one_side and np.ptp(given) > 0 and np.corrcoef(direct, given)[0, 1] > 0.85)


def _evidence_of_sizes(survey: Survey, kind: str) -> str | None:
    """A variance falls as 1/n. A standard error taken for one falls as 1/√n; the reverse, 1/n²."""
    if survey.n is None:
        return None
    used = survey.has_error & (survey.n > 0)
    if used.sum() < 8 or np.ptp(survey.n[used]) == 0:
        return None
    x, z = np.log(survey.n[used]), np.log(survey.variance[used])
    x, z, df = x - x.mean(), z - z.mean(), used.sum() - 2
    slope = x @ z / (x @ x)
    se = max(np.sqrt(np.sum((z - slope * x) ** 2) / df / (x @ x)), 1e-9)
    shares = survey.direct[used]
    if kind == "variance" and ((shares > 0) & (shares < 1)).all():
        design_effects = survey.variance[used] ** 2 * survey.n[used] / (shares * (1 - shares))
        if np.median(design_effects) < 1e-3:  # No shares have standard errors as small as these.
            return None
    mistaken = -0.5 if kind == "variance" else -2.0
    # Design effects bend the slope, so it must lie close to the mistaken one, and be precise.
    near = abs(slope / mistaken - 1) + 2 * se / -mistaken < 0.3
    if near and stdtr(df, -abs(slope + 1) / se) < _UNLIKELY:
        return f"the variances then go as n^{slope:.2f}, where 1/n is expected"
    return None


def _evidence_of_range(survey: Survey, kind: str) -> str | None:
    """A proportion p has a variance of at most p(1 − p), and a positive mean a CV of about 1."""
    used = survey.has_error
    direct, variance = survey.direct[used], survey.variance[used]
    if used.sum() < 8 or (direct < 0).any():
        return None
    if kind == "variance" and direct.max() <= 1:
        impossible = (variance > direct * (1 - direct)) & (variance < 1)
    else:
        impossible = (variance > 4 * direct**2) & (variance > 1) & (kind == "se")
    return "most are too large for their estimates" if impossible.mean() > 0.5 else None


def _evidence_of_scatter(survey: Survey, kind: str, design: Design, y: Array) -> str | None:
    """The estimates must scatter about the regression at least as much as their errors imply."""
    D = design.D[design.sampled]
    used = (D > 0) & ~negligible(D)
    df = used.sum() - design.p
    if df < 3 or not survey.has_error.any():
        return None
    typical = np.median(survey.variance[survey.has_error])
    if (typical < 1) != (kind == "variance"):  # The other reading would make the errors larger.
        return None
    root = 1 / np.sqrt(D[used])
    residuals = design.basis.least_squares(y[design.sampled])[1][used] * root
    weighted = design.basis.Q[used] * root[:, None]
    residuals = residuals - weighted @ np.linalg.lstsq(weighted, residuals)[0]
    ratio = residuals @ residuals / df
    if ratio < 0.5 and chdtr(df, ratio * df) < _UNLIKELY:
        return f"the estimates scatter only {np.sqrt(ratio):.2g} times as much as the errors imply"
    return None
