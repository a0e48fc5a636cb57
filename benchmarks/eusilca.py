"""The synthetic Austrian incomes of R's emdi, whose census has every household's true income."""

from __future__ import annotations

import pandas as pd

from benchmarks.timing import ROOT

FOLDER = ROOT.parent / "shared" / "data"
CENSUS, SAMPLE = FOLDER / "eusilca_population.csv.gz", FOLDER / "eusilca_sample.csv"
MISSING = f"Left out: {CENSUS} is missing. It is the table eusilcA_pop of R's emdi."

LINE = 10924.32
COVARIATES = (
    *("eqsize", "cash", "self_empl", "unempl_ben", "age_ben", "surv_ben", "sick_ben", "dis_ben"),
    *("rent", "fam_allow", "house_allow", "cap_inv", "tax_adj", "male"),
)
FORMULA = "income ~ " + " + ".join(COVARIATES)


def tables() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return emdi's sample and the census, with numbers for all covariates."""
    sample, census = (pd.read_csv(file) for file in (SAMPLE, CENSUS))
    return tuple(
        table.assign(male=1.0 * (table["gender"] == "male"))[["area", "income", *COVARIATES]]
        for table in (sample, census)
    )
