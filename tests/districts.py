"""A small made-up table of districts, and ways to write and read it."""

import numpy as np
import pandas as pd

import fhbayes as fb

FORMULA = "y ~ x + C(region)"


def districts(m=24, seed=0):
    rng = np.random.default_rng(seed)
    x, n = rng.uniform(0.2, 3, m).round(3), rng.integers(20, 400, m)
    se = (9 / np.sqrt(n)).round(4)
    return pd.DataFrame(
        {
            "area": [f"{1001 + 2 * i:05}" for i in range(m)],
            "y": (8 + 2 * x + rng.normal(0, np.sqrt(1 + se**2))).round(3),
            "se": se,
            "x": x,
            "region": np.resize(["Nörd", "Süd", "West"], m),
            "n": n,
        }
    )


def area_data(source=None, formula=FORMULA, **options):
    if not {"variance", "moe", "lower", "cv_percent"} & set(options):
        options.setdefault("se", "se")
    source = districts() if source is None else source
    return fb.AreaData(source, formula, **{"area": "area"} | options)


def assert_same_data(data, expected):
    assert list(data.ids) == list(expected.ids)
    for name in ("y", "D", "X"):
        np.testing.assert_allclose(getattr(data, name), getattr(expected, name), rtol=1e-12)
