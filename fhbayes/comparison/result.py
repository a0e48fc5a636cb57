"""The fits of several methods to the same data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import fhbayes
from fhbayes import storage
from fhbayes.bayes import compare_loo
from fhbayes.comparison.sensitivities.result import Sensitivity
from fhbayes.comparison.truth import score_table
from fhbayes.data import Data
from fhbayes.frequentist import Direct
from fhbayes.outline import Displayed, handed_out
from fhbayes.results import Fit
from fhbayes.streams import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Displayed):
    """The fits of several methods to the same data; `compare` makes one.

    Attributes
    ----------
    data : AreaData or UnitData
    fits : mapping
        The `Fit` of each label.
    refused : mapping
        The reason for each method that the data ruled out.
    level : float
    seed : int
        The `rng` that makes this comparison again.
    """

    data: Data
    fits: Mapping[str, Fit]
    refused: Mapping[str, str]
    level: float
    seed: int

    @handed_out
    def areas(self) -> pd.DataFrame:
        """The long table: `method`, `area`, then the columns of `Fit.areas`."""
        return _stack({label: fit.areas for label, fit in self.fits.items()})

    @handed_out
    def parameters(self) -> pd.DataFrame:
        """The long table: `method`, `parameter`, then the columns of `Fit.parameters`."""
        return _stack({k: fit.parameters.rename_axis("parameter") for k, fit in self.fits.items()})

    @property
    def unconverged(self) -> list[str]:
        """The labels of the fits that failed their convergence checks."""
        return [label for label, fit in self.fits.items() if not fit.converged]

    @property
    def verdict(self) -> str:
        """What these fits show about normality, and what to report; see `fhbayes.sensitivity`."""
        return self._analysis.verdict

    def summary(self) -> pd.DataFrame:
        """Sum up each method in one row, indexed by label.

        Averages run over the areas that have a direct estimate, so that all methods are judged
        on the same areas. `length_ratio` is the mean length over that of the direct intervals,
        and `note` says what deserves a second look.
        """
        sampled = self.data.sampled
        direct_length = _direct_length(self.data, self.level)
        rows = {
            label: {
                "effect_variance": getattr(fit, "effect_variance", np.nan),
                "mean_shrinkage": fit.shrinkage[sampled].mean(),
                "mean_se": fit.se[sampled].mean(),
                "median_cv": np.median(fit.areas["cv"].to_numpy()[sampled]),
                "mean_length": _mean_length(fit),
                "length_ratio": _mean_length(fit) / direct_length if direct_length else np.nan,
                "converged": fit.converged,
                "note": "; ".join(fit.diagnostics.get("notes", ())),
            }
            for label, fit in self.fits.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def score(self, column: Any, *, areas: str = "all") -> pd.DataFrame:
        """Judge each method against true values, such as a census gives, in one row a method.

        Parameters
        ----------
        column : str, mapping or array_like
            The true values, in the units of the estimates: a column of the data, a mapping from id,
            or one value an area. Areas without a true value are not scored.
        areas : {"all", "sampled", "unsampled"}
            Which areas to score.

        Returns
        -------
        DataFrame
            `rmse`; `coverage`, the share of intervals that hold the true value; their mean
            `length`; `bias`, the mean error; `n_areas`, which is lower for a method that has no
            estimate for some; `rmse_ratio`, the RMSE over that of the direct estimates, both in the
            sampled areas alone; and `converged`.

        Examples
        --------
        >>> import fhbayes as fb
        >>> comparison = fb.compare(fb.datasets.load("milk"), ["direct", "reml"])
        >>> comparison.score({1: 1.0, 2: 1.1})["coverage"].tolist()
        [1.0, 1.0]
        """
        return score_table(self.data, self.fits, column, areas)

    def loo(self, *, refit: bool = True, rng: Seed = None) -> pd.DataFrame:
        """Compare the Bayesian fits by leave-one-area-out cross-validation, best first.

        `fhbayes.bayes.compare_loo` explains the columns. With `refit`, an area whose Pareto k is
        high is left out by fitting again.
        """
        return compare_loo(self.fits, refit=refit, rng=rng)

    def plot(self, kind: str = "intervals", *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw one plot, on `ax` or on a new figure, and return the axes.

        Parameters
        ----------
        kind : str
            "intervals", "lengths", "shrinkage", "weights", "likelihood", "effects", "qq",
            "residuals", "ranks", "sensitivity", "series" or "map".
        **options
            Those of ``fhbayes.report.plot_<kind>``.
        """
        return fhbayes.report.plot(self, kind, ax=ax, **options)

    def to_html(self, path: str | Path, **options: Any) -> Path:
        """Write the report, one self-contained HTML file; see `fhbayes.report.write_html`."""
        return fhbayes.report.write_html(self, path, **options)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write the fits and their data to `folder`, for `fhbayes.load`."""
        return storage.save(self, folder, overwrite=overwrite)

    @cached_property
    def _analysis(self) -> Sensitivity:
        return Sensitivity(self)


def analysis_of(result: Comparison | Sensitivity) -> Sensitivity:
    """Return an analysis as it is, or the one that a comparison's fits allow without a refit."""
    return result if isinstance(result, Sensitivity) else result._analysis


def _mean_length(fit: Fit) -> float:
    return float((fit.upper - fit.lower)[fit.data.sampled].mean())


def _direct_length(data: Data, level: float) -> float:
    method, modelled = Direct().counterpart(data), data.model_scale
    direct = method.fit(modelled, level=level, rng=np.random.default_rng(0))
    lower, upper = map(data.to_original_scale, (direct.lower, direct.upper))
    return float((upper - lower)[data.sampled].mean())


def _stack(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    filled = {label: table for label, table in tables.items() if len(table)}
    return pd.concat(filled or tables, names=["method"]).reset_index()
