"""Run a paper's study again, and set each published number beside ours."""

from __future__ import annotations

import importlib
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib import resources
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

import fhbayes
from fhbayes.errors import DataError
from fhbayes.outline import Block, Displayed, Heading, Outline, hands_out
from fhbayes.streams import Seed, root_seed
from fhbayes.studies import papers
from fhbayes.studies.blocks import check_workers
from fhbayes.studies.papers.cells import Cell, Chart, PaperRun
from fhbayes.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPERS = {
    "chen-li-2026": "Chen and Li (2026)",
    "lahiri-li-2009": "Lahiri and Li (2009)",
    "lyu-welsh-2022": "Lyu and Welsh (2022)",
    "molina-rao-datta-2015": "Molina, Rao and Datta (2015)",
    "rubin-bleuer-you-2016": "Rubin-Bleuer and You (2016)",
}

STANDARD_ERRORS = 3.5
"""A cell agrees within this many standard errors of the difference, plus the paper's rounding."""
STATUSES = ("agrees", "differs", "undecided", "unpublished")
NO_KNOWN_REASON = "No reason is known. Among many cells, Monte Carlo error puts a few this far out."
UNEXPECTED_GAP = (
    "The gap is not the one that its known cause gives, which is in expected_gap. Unless another "
    "seed brings it back, our own result has changed."
)
_RECURS = {"unknown": "This gap recurs under other seeds, and its cause is not known."}
_KEYS = ["table", "row", "column"]


@hands_out("table", "charts", "studies")
@dataclass(frozen=True, eq=False, repr=False)
class Reproduction(Displayed):
    """A paper's tables and figures, computed again; `reproduce` makes one.

    Attributes
    ----------
    paper : str
    table : DataFrame
        One row a cell: `table`, `row`, `column`, `published`, `ours`, `mcse`, `status`, `reason`,
        and `expected_gap`, which is ours less the published value where that is known to differ.
        The status is "agrees" or "differs"; "unpublished" where the paper prints no number, as in
        its figures; "undecided" where too few replicates were run to compute ours.
    charts : mapping
        The numbers behind each figure, in `.points`.
    studies : mapping
        The `Study` objects that the cells come from.
    scale : float
    seed : int
    """

    paper: str
    table: pd.DataFrame
    charts: Mapping[str, Chart]
    studies: Mapping[str, Study]
    scale: float
    seed: int

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """The figures by name, such as "Figure 1", drawn on first use."""
        return {name: fhbayes.report.draw_chart(chart) for name, chart in self.charts.items()}

    def summary(self) -> pd.DataFrame:
        """Count the cells of each table by status."""
        counts = pd.crosstab(self.table["table"], self.table["status"])
        counts = counts.reindex(self.table["table"].unique(), columns=STATUSES, fill_value=0)
        return counts.rename_axis(columns=None)

    def _outline(self) -> Outline:
        counts = self.summary()
        blocks: list[Block] = [
            f"Run with {self.scale:g} times the paper's replicates and the seed {self.seed}.",
            counts.loc[:, counts.any()],
        ]
        if self.table["published"].isna().all():
            blocks.append(
                "The paper prints no number that ours can be set beside: compare the figures."
            )
        reasons = self.table.loc[self.table["status"] == "differs", "reason"].value_counts()
        if len(reasons):
            blocks += [Heading("Why cells differ"), [f"({n}) {why}" for why, n in reasons.items()]]
        return Outline(f"{PAPERS[self.paper]}, reproduced", blocks)


def reproduce(
    paper: str, *, scale: float = 1.0, rng: Seed = None, n_jobs: int = 1, client: Any = None
) -> Reproduction:
    """Compute the tables and figures of a paper, and compare them with what it prints.

    Parameters
    ----------
    paper : str
        "chen-li-2026", "rubin-bleuer-you-2016", "molina-rao-datta-2015", "lahiri-li-2009" or
        "lyu-welsh-2022".
    scale : float
        Multiplies the paper's number of replicates. Bootstrap resamples stay as in the paper.
    rng, n_jobs, client
        As in `simulate`.

    Examples
    --------
    >>> import fhbayes as fb
    >>> table = fb.reproduce("chen-li-2026", scale=0.01, rng=1).table
    >>> table.iloc[0, :4].tolist()
    ['Table 1', 't, m=10', 'PR', ...21.9...]
    """
    if not isinstance(paper, str) or paper not in PAPERS:
        raise DataError(f"There is no paper {paper!r}. Choose from: {', '.join(PAPERS)}.")
    if isinstance(scale, bool) or not isinstance(scale, numbers.Real) or not 0 < scale < np.inf:
        raise DataError(f"scale must be a positive number, such as 0.1; got {scale!r}.")
    check_workers(n_jobs, client)
    run = PaperRun(scale, root_seed(rng), n_jobs, client)
    found = list(_module(paper).reproduce(run))
    cells = pd.DataFrame([part for part in found if isinstance(part, Cell)])
    fewest = min((min(s.n_replicates.values()) for s in run.studies.values()), default=np.inf)
    table = judge(cells, published(paper), known_gaps(paper), scale, fewest)
    charts = {part.name: part for part in found if isinstance(part, Chart)}
    return Reproduction(paper, table, charts, run.studies, scale, run.seed)


def _module(paper: str) -> Any:
    return importlib.import_module(f"{papers.__name__}.{paper.replace('-', '_')}")


def _read(name: str, columns: list[str]) -> pd.DataFrame:
    """Read a file of cells as text; a paper that has none gets an empty table."""
    file = resources.files(papers) / "published" / f"{name}.csv"
    if not file.is_file():
        return pd.DataFrame(columns=[*_KEYS, *columns], dtype=str)
    with file.open(encoding="utf-8") as text:
        return pd.read_csv(text, dtype=str, keep_default_na=False)


def known_gaps(paper: str) -> pd.DataFrame:
    """Return the cells that are known to differ: `reason`, `expected_gap`, and its `spread`."""
    table = _read(f"{paper}-gaps", ["reason", "expected_gap", "spread"])
    reasons = _RECURS | getattr(_module(paper), "REASONS", {})
    table["reason"] = [reasons[key] for key in table["reason"]]
    return table.astype({"expected_gap": float, "spread": float})


def published(paper: str) -> pd.DataFrame:
    """Return a paper's printed numbers, and half a unit of each one's last digit as `rounding`."""
    if (table := _read(paper, ["published"])).empty:
        return table.assign(rounding=0.0)
    decimals = table["published"].str.partition(".")[2].str.len()
    return table.astype({"published": float}).assign(rounding=0.5 / 10.0**decimals)


def judge(
    cells: pd.DataFrame,
    printed: pd.DataFrame,
    gaps: pd.DataFrame,
    scale: float,
    n_replicates: float,
) -> pd.DataFrame:
    """Give each computed cell its published value, a status, and a reason if they differ.

    A reason in `gaps` holds only for its own cell, and only for a gap of the size that it gives.
    """
    table = cells.merge(printed, how="left", on=_KEYS, validate="one_to_one")
    table = table.merge(gaps, how="left", on=_KEYS, validate="one_to_one")
    table = table.astype({"published": float, "rounding": float})
    pooled = (scale * table["ours"] + table["published"]) / (1 + scale)
    mcse = ((pooled * (table["whole"] - pooled) / table["n_trials"]) ** 0.5).fillna(table["mcse"])
    multiple = stdtrit(n_replicates - 1, ndtr(STANDARD_ERRORS))
    # The paper's own Monte Carlo error is ours at its number of replicates.
    tolerance = multiple * mcse * np.sqrt(1 + scale) + table["rounding"]
    gap = (table["ours"] - table["published"]).abs()
    table["status"] = np.select(
        [table["published"].isna(), (gap + tolerance).isna(), gap > tolerance],
        ["unpublished", "undecided", "differs"],
        "agrees",
    )
    surprise = (table["ours"] - table["published"] - table["expected_gap"]).abs()
    room = multiple * np.hypot(mcse, table["spread"]) + table["rounding"]
    table["reason"] = np.select(
        [table["status"] != "differs", table["expected_gap"].isna(), surprise > room],
        ["", NO_KNOWN_REASON, UNEXPECTED_GAP],
        table["reason"].to_numpy(object),
    )
    return table[[*_KEYS, "published", "ours", "mcse", "status", "reason", "expected_gap"]]
