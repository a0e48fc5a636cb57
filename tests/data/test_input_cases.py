"""The messy files beside the checkout, each with the result that it must give."""

import json
import warnings

import numpy as np
import pytest

import fhbayes as fb
from tests.shared import AREA_LEVEL, SHARED, reference, reference_data, shared_path


def listed(folder):
    path = SHARED / folder / "cases.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else [{"file": "none"}]


CASES = listed("inputs")


def fitted(case):
    path = shared_path("inputs", case["file"])
    return fb.fit(fb.AreaData(path, case["formula"], **case["options"]), "reml").areas


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_case(case):
    shared_path()
    if case["expect"] == "error":
        with pytest.raises(fb.DataError) as raised:
            fitted(case)
        message = str(raised.value)
    else:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            areas = fitted(case)
        message = " ".join(str(w.message) for w in caught if w.category is fb.DataWarning)
        assert bool(message) == (case["expect"] == "warning")
        assert np.isfinite(areas["estimate"]).all()
        assert list(areas.index[~areas["sampled"]]) == case["unsampled"]
        exact = areas.loc[case["exact"]]
        assert (exact["estimate"] == exact["direct"]).all()
        assert (exact["mse"] == 0).all()
    if case["expect"] == "same":
        clean = fitted(CASES[0])
        assert sorted(areas.index) == sorted(clean.index)
        np.testing.assert_allclose(areas["estimate"][clean.index], clean["estimate"], rtol=1e-9)
    for word in case["mentions"]:
        assert word.lower() in message.lower()


def outcome_of(build):
    """Return what became of reading, with the message and the data."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            data = build()
        except fb.DataError as error:
            return "error", str(error), None
    return "warning" if caught else "fits", " ".join(str(w.message) for w in caught), data


@pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")
@pytest.mark.parametrize("case", listed("inputs_2"), ids=lambda case: case["file"])
def test_case_of_the_second_set(case):
    path = shared_path("inputs_2", case["file"])
    kind, options = fb.UnitData if case["data"] == "unit" else fb.AreaData, dict(case["options"])
    if "population" in options:
        options["population"] = path.with_name(options["population"])
    outcome, message, data = outcome_of(lambda: kind(path, case["formula"], **options))
    # The variance function says which errors it took for 0.
    also = [*case["also"], *["warning"] * (options.get("smooth") == "gvf")]
    assert outcome in [case["expect"].replace("same", "fits"), *also], message
    for word in case["mentions"] if message else ():
        assert word.lower() in message.lower()
    if data is not None and case["estimates"]:
        areas = fb.fit(data, "reml").areas
        assert areas["estimate"].to_dict() == pytest.approx(case["estimates"], rel=1e-6)
        assert list(areas.index[~areas["sampled"]]) == case["unsampled"]


@pytest.mark.parametrize("name", AREA_LEVEL)
def test_real_data_raise_no_doubt_and_name_coefficients_as_r_orders_them(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = reference_data(name)
    assert list(data.design.names) == reference(name)["extra"]["beta_names"]
