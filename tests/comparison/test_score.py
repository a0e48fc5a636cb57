import numpy as np
import pandas as pd
import pytest

import fhbayes as fb


@pytest.fixture(scope="module")
def comparison():
    table = pd.DataFrame({"y": [1, 5, 9, 3, None], "se": 1.0, "true": [2, 2, 9, None, 4]})
    return fb.compare(fb.AreaData(table, "y ~ 1", se="se"), ["direct", "reml"])


def test_scores_are_those_worked_out_by_hand(comparison):
    found = comparison.score("true")
    by_hand = [np.sqrt(10 / 3), 2 / 3, 2 * 1.959964, 2 / 3, 3, 1]
    np.testing.assert_allclose(found.loc["direct"].iloc[:6].astype(float), by_hand, rtol=1e-6)
    errors = comparison.fits["reml"].estimate[[0, 1, 2, 4]] - [2, 2, 9, 4]
    assert found.at["reml", "rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert found.at["reml", "rmse_ratio"] == pytest.approx(np.sqrt(np.sum(errors[:3] ** 2) / 10))
    assert comparison.score("true", areas="unsampled").at["reml", "bias"] == pytest.approx(0.5)
    for same in ({4: 4, 0: 2, 1: 2, 2: 9}, [2, 2, 9, None, 4]):
        pd.testing.assert_frame_equal(comparison.score(same), found)


@pytest.mark.parametrize(
    ("truth", "message"),
    [("truth", "Did you mean 'true'"), ({0: "many"}, "area '0'"), ([np.nan] * 5, "No area")],
)
def test_bad_true_values_are_refused(comparison, truth, message):
    with pytest.raises(fb.DataError, match=message):
        comparison.score(truth)
