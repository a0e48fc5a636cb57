"""No result reads back a table that it handed out."""

import pandas as pd
import pytest

import fhbayes as fb

HEAVY = fb.EBLUP("ar-ll", interval=fb.Bootstrap(200, fb.StudentT(5)))
METHODS = {"reml": "reml", "mix": "mix", "pb": fb.EBLUP("ar-ll", interval=fb.Bootstrap(200))}


def vandalise(result):
    """Edit in place every table, list and dict that a public attribute gives."""
    for name in dir(result):
        skipped = name.startswith("_") or name in ("fits", "sampling_areas", "structure_areas")
        value = None if skipped else getattr(result, name, None)
        if isinstance(value, pd.DataFrame | pd.Series):
            value.sort_index(ascending=False, inplace=True)
            value.drop(value.index[:1], inplace=True)
        elif isinstance(value, dict | list):
            value.clear()


def outputs(fit, analysis, folder):
    loaded = fb.load(analysis.save(folder))
    tables = [fb.publication_table(fit).table, fb.diagnose(fit).areas, analysis.summary()]
    tables += [loaded.comparison.parameters, analysis.comparison.summary(), loaded.areas]
    return [table.to_csv() for table in tables] + [repr(fit), repr(analysis)]


@pytest.mark.filterwarnings("ignore:The inplace keyword")
@pytest.mark.parametrize("dataset", ["milk", "crops"])
def test_edits_in_place_change_no_later_result(dataset, tmp_path):
    def analyse():
        comparison = fb.compare(fb.datasets.load(dataset), METHODS | {"pb-t": HEAVY}, rng=1)
        return comparison.fits["reml"], fb.sensitivity(comparison, top=3)

    fit, analysis = analyse()
    for result in (fit, analysis, analysis.comparison):
        vandalise(result)
    assert outputs(fit, analysis, tmp_path / "a") == outputs(*analyse(), tmp_path / "b")


def test_a_fit_keeps_no_hold_on_the_tables_that_it_was_given():
    milk = fb.datasets.load("milk")
    table, notes = fb.fit(milk).parameters, ["mine"]
    fit = fb.Fit(milk, milk.y, milk.D, parameters=table, diagnostics={"notes": notes})
    table["estimate"] = 0.0
    notes.clear()
    assert (fit.effect_variance, fit.diagnostics["notes"]) == (
        fb.fit(milk).effect_variance,
        ["mine"],
    )
