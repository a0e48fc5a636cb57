"""The table that goes to print: estimates with a flag for their reliability."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import stdtrit

import fhbayes
from fhbayes.arrays import Array
from fhbayes.comparison import Comparison
from fhbayes.comparison.fitting import collect
from fhbayes.data import Data
from fhbayes.data.by_area import area_table
from fhbayes.data.ids import labels_of, shown_ids
from fhbayes.data.plausibility import all_or_none
from fhbayes.errors import DataError, check_count, name_areas
from fhbayes.frequentist import Direct
from fhbayes.model import sampling_of
from fhbayes.model.sampling import unit_of
from fhbayes.outline import Displayed, Outline, hands_out
from fhbayes.publishing.diagnostics import check_publishable, direct_cv
from fhbayes.results import Fit, normal_quantile
from fhbayes.results.extrapolation import extrapolation

RELIABILITY = ("reliable", "caution", "unreliable", "no estimate")
LEAST_DF = 8
"""Parker et al. (2017) have a direct estimate reviewed below so many degrees of freedom."""
EXTRAPOLATED = "extrapolation"
_FIGURES = ["estimate", "se", "lower", "upper"]


@hands_out("table")
@dataclass(frozen=True, eq=False, repr=False)
class PublicationTable(Displayed):
    """Figures ready to be written out; `publication_table` makes them.

    Attributes
    ----------
    table : DataFrame
        Unrounded, and indexed by area; for a comparison, by method and area. After any `label` and
        kept columns come `estimate`, `se`, `lower`, `upper`, `cv`, `reliability`, `direct`,
        `direct_cv` and `reason`, which says why an area is not "reliable". It is a copy: to write
        an edited table, pass it to `with_table`.
    notes : tuple of str
        The footnotes: model, method, benchmarking and the meaning of the flags.
    title : str or None
    decimals : int or None
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    title: str | None
    decimals: int | None

    def with_table(self, table: pd.DataFrame) -> PublicationTable:
        """Return a publication of `table`, an edited `self.table`, with the same notes and title.

        Examples
        --------
        >>> import fhbayes as fb
        >>> publication = fb.publication_table(fb.fit(fb.datasets.load("milk"), "reml"))
        >>> publication.with_table(publication.table.drop(columns="direct_cv")).table.shape
        (43, 8)
        """
        if not isinstance(table, pd.DataFrame):
            raise DataError(f"Expected a DataFrame, not {type(table).__name__}. Edit `.table`.")
        return replace(self, table=table)

    def summary(self) -> pd.DataFrame:
        """Count the areas under each flag, one row a method."""
        if "reliability" not in self.table:
            raise DataError(
                "This table has no column 'reliability' to count. Keep it in the table."
            )
        index = self.table.index
        several = index.nlevels > 1 and index.names[0] != "area"
        methods = index.get_level_values(0) if several else ["areas"] * len(index)
        flags = pd.get_dummies(self.table["reliability"]).groupby(np.array(methods), sort=False)
        return flags.sum().rename_axis("method" if several else None)

    def to_csv(self, path: str | Path) -> Path:
        """Write CSV in which no text can be run as a spreadsheet formula."""
        return self._write(path, "csv")

    def to_excel(self, path: str | Path) -> Path:
        """Write an .xlsx workbook, with the notes on a second sheet."""
        return self._write(path, "xlsx")

    def to_latex(self, path: str | Path) -> Path:
        """Write a LaTeX table with its notes, for booktabs and longtable, without `reason`."""
        return self._write(path, "tex")

    def _write(self, path: str | Path, kind: str) -> Path:
        table, digits, decimals = self.table, self.decimals, None
        if kind == "tex":
            table = table.drop(columns="reason", errors="ignore")
        if digits is None and kind == "tex" and "se" in table:
            digits = fhbayes.report.decimals_for(table["se"], 2)
        if digits is not None:
            places = dict.fromkeys([*_FIGURES, "direct"], digits) | {"cv": 3, "direct_cv": 3}
            decimals = {name: n for name, n in places.items() if name in table}
        return fhbayes.report.write_table(
            table, path, decimals=decimals, title=self.title, notes=self.notes, kind=kind
        )

    def _outline(self) -> Outline:
        table = self.table
        if "reason" in table and not table["reason"].any():
            table = table.drop(columns="reason")
        return Outline(self.title or "Publication table", [table, list(self.notes)])


def publication_table(
    result: Fit | Comparison,
    *,
    cv_limits: tuple[float, float] = (0.166, 0.333),
    suppress: bool = False,
    keep: str | Sequence[str] = (),
    decimals: int | None = None,
    title: str | None = None,
) -> PublicationTable:
    """Lay out estimates for publication, each flagged by its coefficient of variation.

    Parameters
    ----------
    result : Fit or Comparison
        A fit that did not converge is refused, or left out of a comparison with a warning.
    cv_limits : (float, float)
        An estimate is "reliable" up to the first CV, "unreliable" above the second, and
        "caution" between them. A sample with no variation (0 ± 0) is unreliable. Under a binomial
        model the flag goes by the CV of the share or of its complement, whichever is larger. A
        direct estimate's CV is stretched as its t interval is, and with fewer than 8 degrees of
        freedom it is at best "caution". So is an estimate that extrapolates the regression beyond
        the covariates of the sampled areas, whatever its CV.
    suppress : bool
        Whether to blank the figures of unreliable areas.
    keep : str or list of str
        Columns of the data to carry along, such as the areas' names.
    decimals : int, optional
        For the written estimates. By default CSV and Excel keep every digit.
    title : str, optional

    Examples
    --------
    >>> import fhbayes as fb
    >>> comparison = fb.compare(fb.datasets.load("milk"), ["direct", "reml"])
    >>> fb.publication_table(comparison).summary()
            reliable  caution  unreliable  no estimate
    method
    direct        34        8           1            0
    reml          42        1           0            0
    """
    limits = np.array(cv_limits)
    if (
        limits.shape != (2,)
        or limits.dtype.kind not in "iuf"
        or not 0 < limits[0] <= limits[1] <= 2
    ):
        raise DataError(
            f"cv_limits must be two rising fractions, such as (0.166, 0.333); got {cv_limits!r}."
        )
    if decimals is not None and check_count(decimals, "decimals", least=0) > 30:
        raise DataError(f"decimals must be at most 30; got {decimals}.")
    if isinstance(result, Comparison):
        fits = collect("Tabulating", result.fits, _checked)[0]
    else:
        fits = {"": _checked(result)}
    kept = _kept_columns(result.data, [keep] if isinstance(keep, str) else keep)
    tables = {label: _rows(fit, kept, cv_limits, suppress) for label, fit in fits.items()}
    table = tables[""] if isinstance(result, Fit) else pd.concat(tables, names=["method"])
    notes = [_model_note(result.data)]
    notes += [note for label, fit in fits.items() if (note := _method_note(label, fit))]
    notes.append(
        f"The lower and upper limits are those of a {100 * result.level:g}% interval. The CV is "
        "the standard error (se) divided by the estimate. By its CV, an estimate is rated reliable "
        f"up to {cv_limits[0]:g}, caution up to {cv_limits[1]:g}, and unreliable above that"
        f"{', and is then not shown' if suppress else ''}."
    )
    if sampling_of(result.data).bounds == (0, 1):
        notes.append(
            "For the rating, the standard error is divided by the share or by its complement, "
            "whichever is smaller, so that both get the same rating. A census is reliable."
        )
    if any((_t_over_z(fit) > 1).any() for fit in fits.values()):
        notes.append(
            "The flag of a direct estimate allows for the t interval, and is at best caution if "
            f"its variance has fewer than {LEAST_DF} degrees of freedom."
        )
    remote = np.any([rows["reason"].str.contains(EXTRAPOLATED) for rows in tables.values()], 0)
    if np.any(remote):
        notes.append(
            f"The regression is extrapolated to {name_areas(shown_ids(result.data)[remote])}. No "
            "sampled area can check it there, and the standard error does not allow for its being "
            "wrong, so the flag is at best caution."
        )
    if not result.data.sampled.all():
        models = [fit.model for fit in fits.values() if fit.model.structure is not None]
        source = " alone" if all(x.is_independent for x in models) else ", and from related areas"
        notes.append(f"An area with no direct estimate is estimated from the covariates{source}.")
    return PublicationTable(table, tuple(notes), title, decimals)


def _checked(fit: Fit) -> Fit:
    check_publishable(fit)
    return fit


def _kept_columns(data: Data, names: Sequence[str]) -> dict[str, Array]:
    kept = {name: area_table(data, name).column(name).to_numpy() for name in names}
    if (labels := labels_of(data)) is None:
        return kept
    return {"label": labels} | {"label_input" if k == "label" else k: x for k, x in kept.items()}


def _rows(
    fit: Fit, kept: dict[str, Array], cv_limits: tuple[float, float], suppress: bool
) -> pd.DataFrame:
    table = fit.areas[[*_FIGURES, "cv"]].copy()
    cv, low = rated_cv(fit.estimate, fit.se, fit.data), sampling_of(fit.data).bounds[0]
    stretch = _t_over_z(fit)
    codes = np.searchsorted(cv_limits, cv * stretch)
    few = stretch > 1.0001 * stdtrit(LEAST_DF, (1 + fit.level) / 2) / normal_quantile(fit.level)
    remote = extrapolation(fit)
    causes = [
        np.array(["", *(f"CV above {100 * limit:g}%" for limit in cv_limits)], object)[codes],
        np.where(few, f"fewer than {LEAST_DF} degrees of freedom", ""),
        [text and f"{EXTRAPOLATED}: {text}" for text in remote],
    ]
    reasons = np.array(["; ".join(filter(None, row)) for row in zip(*causes, strict=True)], object)
    codes[(reasons != "") & (codes == 0)] = RELIABILITY.index("caution")
    uniform = (fit.se == 0) & all_or_none(fit.data.direct)
    if low == 0 and fit.data.N is not None:
        uniform &= getattr(fit.data, "n_observed", getattr(fit.data, "n", 0)) < fit.data.N
    codes[uniform], reasons[uniform] = RELIABILITY.index("unreliable"), "no variation in the sample"
    absent = np.isnan(fit.estimate)
    codes[absent] = RELIABILITY.index("no estimate")
    reasons[absent] = np.where(fit.data.sampled, "the method gives none", "no sample")[absent]
    table["reliability"] = pd.Categorical.from_codes(codes, RELIABILITY)
    table["direct"], table["direct_cv"] = fit.data.direct, direct_cv(fit.data)
    table["reason"] = reasons
    if suppress:
        table.loc[table["reliability"] == "unreliable", [*_FIGURES, "direct"]] = np.nan
    for position, (name, values) in enumerate(kept.items()):
        taken = name in (*table.columns, *table.index.names, "area", "method")
        table.insert(position, f"{name}_input" if taken else name, values)
    return table


def rated_cv(estimate: Array, se: Array, data: Data | None) -> Array:
    """Return the CV that a flag goes by. For shares of `data`, it is that of the lesser side."""
    with np.errstate(divide="ignore", invalid="ignore"):
        if data is None or sampling_of(data).bounds != (0, 1):
            return np.where(se == 0, 0.0, se / np.abs(estimate))
        # Rounding keeps a CV that lies on a limit from depending on which share is counted.
        return np.where(se == 0, 0.0, se / np.minimum(estimate, unit_of(data) - estimate)).round(10)


def _t_over_z(fit: Fit) -> Array:
    """Return how much longer than a normal interval a direct estimate's t interval is, or 1."""
    data, ones = fit.data, np.ones(len(fit.se))
    if not isinstance(fit.method, Direct) or data.sampling == "known":
        return ones
    if sampling_of(data).bounds[0] == 0:
        return ones
    fit = fit.model_scale or fit
    normal = 2 * normal_quantile(fit.level) * fit.se
    return np.divide(fit.upper - fit.lower, normal, out=ones, where=fit.se > 0).round(6)


def _model_note(data: Data) -> str:
    if getattr(data, "census", None) is not None:
        return f"Model: {sampling_of(data).describe()}"
    note = f"Model: {data.formula}"
    if transform := data.transform:
        note += f", on the {transform} scale"
    if smooth := data.smooth:
        note += f", with smoothed ({smooth}) sampling variances"
    return f"{note}."


def _method_note(label: str, fit: Fit) -> str:
    note = getattr(fit.method, "describe", str)()
    if remarks := fit.diagnostics.get("notes"):
        note = f"{note} Note: {'; '.join(remarks)}.".strip()
    return f"{label}: {note}" if label and note else note
