"""Lyu and Welsh (2022): EBLUPs and their intervals under the nested error model."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.data import UnitData
from fhbayes.effects import Family, Normal, NormalMixture
from fhbayes.streams import stream
from fhbayes.studies.design_based import DesignScenario
from fhbayes.studies.papers.cells import Cell, Chart, PaperRun, cell, points
from fhbayes.studies.scenario import UnitScenario

N_REPLICATES = 1000
BETA = (5.0, 7.0, 3.0)
METHODS = {"Sam-LW": "sam-lw", "Clp-LW": "clp-lw", "Clp-PR": "clp-pr"}
FIXED = {"Composite": "fixed-composite", "Synthetic": "fixed-synthetic"}
MEASURES = {"Cvge": "coverage", "Rlen": "length_absolute_relative_bias"}
N_EXTREME = 5
"""The paper marks five of the 30 areas in each of Tables 5 and 6."""


class Setting(NamedTuple):
    """One of the 48 settings. The laws are "normal" or "mixture"."""

    n_areas: int
    effect_variance: float
    error_variance: float
    effects: str
    errors: str

    @property
    def label(self) -> str:
        return (
            f"g={self.n_areas}, effects {self.effects} {self.effect_variance:g}, "
            f"errors {self.errors} {self.error_variance:g}"
        )


_LAWS = ("normal", "mixture")
SETTINGS = [Setting(*s) for s in itertools.product((15, 30, 50), (4, 64), (25, 100), _LAWS, _LAWS)]

# fmt: off
TABLES = {
    "Table 1": (
        Setting(15, 4, 100, "normal", "normal"),
        (40, 51, 82, 86, 100, 110, 113, 120, 122, 135, 141, 147, 150, 152, 175),
    ),
    "Table 2": (
        Setting(15, 64, 100, "mixture", "normal"),
        (40, 45, 58, 65, 81, 85, 103, 109, 115, 150, 151, 162, 163, 180, 193),
    ),
}
DESIGN_TABLES = {
    "Table 5": (
        Setting(30, 4, 100, "normal", "normal"),
        (40, 40, 43, 50, 61, 72, 74, 79, 81, 88, 89, 92, 96, 101, 105,
         113, 127, 129, 131, 138, 152, 162, 169, 170, 173, 177, 186, 190, 197, 199),
    ),
    "Table 6": (
        Setting(30, 4, 100, "mixture", "normal"),
        (40, 44, 54, 58, 68, 80, 80, 91, 95, 96, 101, 104, 109, 109, 111,
         112, 117, 119, 123, 136, 137, 147, 159, 189, 190, 194, 196, 199, 199, 200),
    ),
}
# fmt: on

REASONS = {
    "prasad-rao": (
        "The paper's Prasad-Rao formula is in a supplement, and its intervals are longer than "
        "those of g1 + g2 + 2·g3, which is what we compute."
    ),
    "order": (
        "The printed figures of areas 2 and 4, which are half sampled, are like those of areas "
        "that are a quarter sampled, and the reverse holds for 9 and 10. The paper's rows may not "
        "be in the order of its sizes."
    ),
}


def sample_sizes(N: Array) -> Array:
    """Return the n_i that the paper's tables show; its text rounds down and starts at 25."""
    return np.where(N < 50, 20, np.round(N / np.where(N < 100, 2, 4))).astype(int)


def law(name: str, variance: float) -> Family:
    """Return the normal law, or the paper's skewed mixture of this variance, standardised."""
    if name == "normal":
        return Normal()
    mean = -0.3 * 0.5 / 0.7
    sd = np.sqrt((variance - 0.375 - 0.7 * mean**2) / 0.7)
    return NormalMixture((0.3, 0.7), (0.5, mean), (1.0, float(sd)))


def population(setting: Setting, N: Sequence[int], rng: np.random.Generator) -> pd.DataFrame:
    """Draw a population from equation 4.1, with the areas numbered from 1."""
    area = np.repeat(np.arange(len(N)), N)
    x = 3 + 2 * rng.standard_normal(len(N))[area] + 4 * rng.standard_normal(len(area))
    between = (np.bincount(area, x) / N)[area]
    A, error_variance = setting.effect_variance, setting.error_variance
    effects = np.sqrt(A) * law(setting.effects, A).sample(len(N), rng)
    errors = np.sqrt(error_variance) * law(setting.errors, error_variance).sample(len(area), rng)
    y = BETA[0] + BETA[1] * between + BETA[2] * (x - between) + effects[area] + errors
    return pd.DataFrame({"area": area + 1, "x": x, "y": y})


def model_based(setting: Setting, seed: int) -> UnitScenario:
    """Build a setting. Sizes that no table prints are drawn from the tables' range, 40 to 200."""
    rng = stream(seed, setting.label)
    drawn = np.sort([40, *rng.integers(40, 201, setting.n_areas - 1)])
    N = np.array(dict(TABLES.values()).get(setting, drawn))
    units = population(setting, N.tolist(), rng)
    sample = units[units.groupby("area").cumcount() < np.repeat(sample_sizes(N), N)]
    return UnitScenario(
        UnitData(sample, "y ~ x", area="area", population=units, center=True),
        setting.effect_variance,
        setting.error_variance,
        law(setting.effects, setting.effect_variance),
        errors=law(setting.errors, setting.error_variance),
        beta=BETA,
    )


def design_based(setting: Setting, N: Sequence[int], seed: int) -> tuple[DesignScenario, Array]:
    """Build one fixed population, and give each area's mean residual in it, standardised."""
    units = population(setting, N, stream(seed, setting.label, "design"))
    means = units.groupby("area").mean()
    residuals = (means["y"] - np.polyval(np.polyfit(means["x"], means["y"], 1), means["x"])).array
    extreme = np.argsort(np.argsort(-np.abs(residuals))) < N_EXTREME
    scenario = DesignScenario(
        units,
        "y ~ x",
        area="area",
        sample_sizes=sample_sizes(np.array(N)),
        center=True,
        groups=pd.Categorical(np.where(extreme, "extreme effects", "other areas")),
    )
    return scenario, np.asarray(residuals / np.std(residuals))


def reproduce(run: PaperRun) -> Iterator[Cell | Chart]:
    """Yield Tables 1 and 2, the means of all 48 settings, and the finding of Tables 5 and 6."""
    scenarios = {setting.label: model_based(setting, run.seed) for setting in SETTINGS}
    study = run.simulate("model-based", scenarios, METHODS, n_replicates=N_REPLICATES)
    overall, by_area = study.summary(), study.summary("area")
    for table, (setting, _) in TABLES.items():
        rows = by_area[by_area["scenario"] == setting.label]
        yield from _cells(table, "area " + rows["area"].astype(str), rows)
        rows = overall[overall["scenario"] == setting.label]
        yield from _cells(table, ["mean"] * len(rows), rows)
    yield from _cells("48 settings", overall["scenario"], overall)
    position = overall["scenario"].map({label: k for k, label in enumerate(scenarios, 1)})
    yield Chart(
        "48 settings",
        "Mean coverage in the model-based settings",
        points(overall, "coverage", x=position, series=overall["method"]),
        x_label="Setting (15, 30 and 50 areas, 16 settings each)",
        y_label="Coverage",
        kind="scatter",
        reference=study.level,
    )

    built = {table: design_based(*given, run.seed) for table, given in DESIGN_TABLES.items()}
    fixed = {table: scenario for table, (scenario, _) in built.items()}
    study = run.simulate("design-based", fixed, METHODS | FIXED, n_replicates=N_REPLICATES)
    by_group, by_area = study.summary("group"), study.summary("area")
    for table, (_, effects) in built.items():
        rows = by_group[by_group["scenario"] == table]
        yield from _cells(table, rows["group"], rows)
        rows = by_area[by_area["scenario"] == table]
        yield from _cells(table, "area " + rows["area"].astype(str), rows)
        yield Chart(
            table,
            f"Coverage over samples of one population ({DESIGN_TABLES[table][0].effects} effects)",
            points(rows, "coverage", x=effects[rows["area"] - 1], series=rows["method"]),
            x_label="The area's mean residual in the population, standardised",
            y_label="Coverage",
            kind="scatter",
            reference=study.level,
        )


def _cells(table: str, names: Any, summary: pd.DataFrame) -> Iterator[Cell]:
    for name, row in zip(names, summary.to_dict("records"), strict=True):
        for column, measure in MEASURES.items():
            yield cell(table, name, f"{row['method']} {column}", row, measure)
