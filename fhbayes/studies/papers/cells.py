"""What a paper's module is given, and what it yields."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, NamedTuple

import pandas as pd

from fhbayes.outline import hands_out
from fhbayes.studies.simulation import simulate
from fhbayes.studies.study import Study


class Cell(NamedTuple):
    """One computed value. `table`, `row` and `column` find the published one, if there is any.

    `mcse` is 0 for a value that is not simulated. `n_trials` marks a share of that many
    independent replicates, out of `whole`, which is compared as two proportions are.
    """

    table: str
    row: str
    column: str
    ours: float
    mcse: float = 0.0
    n_trials: float = math.nan
    whole: float = 100.0


@hands_out("points")
@dataclass(frozen=True, eq=False)
class Chart:
    """A figure as data, which `fhbayes.report` draws.

    `points` has the columns `x` and `y`, and may have `series`, `panel` and `mcse`.
    `reference` is the height of a horizontal line, such as the nominal level.
    """

    name: str
    title: str
    points: pd.DataFrame
    _: KW_ONLY
    x_label: str
    y_label: str
    kind: Literal["line", "curve", "scatter"] = "line"
    reference: float | None = None
    log_x: bool = False


@dataclass(frozen=True, eq=False)
class PaperRun:
    """The settings of one reproduction, and the studies that it has run so far."""

    scale: float
    seed: int
    n_jobs: int = 1
    client: Any = None
    studies: dict[str, Study] = field(default_factory=dict)

    def simulate(
        self, name: str, scenarios: Any, methods: Any, *, n_replicates: int, **options: Any
    ) -> Study:
        """Run one of the paper's studies. `n_replicates` is the paper's own number."""
        options |= {"rng": self.seed, "n_jobs": self.n_jobs, "client": self.client}
        scaled = max(2, round(n_replicates * self.scale))
        self.studies[name] = simulate(scenarios, methods, n_replicates=scaled, **options)
        return self.studies[name]


def cell(table: str, row: str, column: str, values: Any, measure: str, factor: float = 1) -> Cell:
    """Take a measure and its error from one row of a summary, times `factor`."""
    ours, mcse = factor * values[measure], factor * values[f"{measure}_mcse"]
    # A coverage of 100% in a short run has no spread to take an error from.
    is_binomial = measure == "zero_share" or (measure == "coverage" and mcse == 0)
    n_trials = values["n_replicates"] if is_binomial else math.nan
    if measure == "coverage" and mcse > 0:
        # Its error shrinks as it nears 100%, so a run that is high by chance looks too precise.
        n_trials = ours * (factor - ours) / mcse**2
    return Cell(table, row, column, ours, mcse, n_trials, factor)


def with_cells(chart: Chart, x_name: str) -> Iterator[Cell | Chart]:
    """Yield a chart, and a cell for each of its points."""
    yield chart
    for point in chart.points.to_dict("records"):
        panel = f"{point['panel']}, " if "panel" in point else ""
        row = f"{panel}{x_name}={point['x']:g}"
        yield Cell(chart.name, row, point["series"], point["y"], point.get("mcse", 0.0))


def points(summary: pd.DataFrame, measure: str, factor: float = 1, **roles: Any) -> pd.DataFrame:
    """Take the points of a chart from a summary. `roles` gives `x`, `series` and `panel`."""
    heights = {"y": factor * summary[measure], "mcse": factor * summary[f"{measure}_mcse"]}
    return pd.DataFrame(roles | heights).reset_index(drop=True)
