"""Results that several tests look at, each fitted once a process."""

import tempfile
import warnings
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import fhbayes as fb
from tests import related

AWKWARD_IDS = [
    "<b>x</b>",
    "</script><script>window.hit=1</script>",
    "$5 to $10",
    r"$\frac$",
    "=1+1",
    "_first",
    "東京都",
    "A very long name, of a district that goes on and on for ever",
]


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fb.FHBayesWarning)
        return function(*arguments, **options)


@cache
def milk():
    """The default analysis of milk, with both kinds of decision."""
    return fb.sensitivity(fb.datasets.load("milk"), threshold=1.0, top=10, rng=1)


@cache
def awkward():
    """Ids that look like markup, an exact area, unsampled ones and a method of the user's."""
    rng = np.random.default_rng(3)
    ids = AWKWARD_IDS + [f"area {i}" for i in range(8)]
    se = np.append(0, rng.uniform(0.5, 1.5, 15))
    y = np.append(10 + rng.normal(0, 2, 14), [np.nan, np.nan])
    table = pd.DataFrame({"id": ids, "y": y, "se": se, "x": rng.normal(size=16)})
    data = quietly(fb.AreaData, table, "y ~ x", area="id", se="se")
    methods = {"direct": "direct", "reml": "reml", "aml": "aml", "pb": "pb"}
    methods |= {"pb-t": bootstrap(fb.StudentT(4)), "<i>$mine$</i>": Halfway(), "no": Refusing()}
    return quietly(fb.compare, data, methods | {"bayes-normal": fb.Bayes(exact=True)}, rng=1)


@cache
def many():
    """As many areas as the US has counties."""
    rng = np.random.default_rng(5)
    D = rng.lognormal(0, 1, 3144)
    data = fb.AreaData.from_arrays(rng.standard_t(5, 3144) + rng.normal(0, np.sqrt(D)), D)
    methods = {"direct": "direct", "reml": "reml", "aml": "aml"}
    methods |= {"pb": bootstrap(fb.Normal(), 200), "pb-t": bootstrap(fb.StudentT(3), 200)}
    return fb.compare(data, methods, rng=1)


@cache
def transformed():
    table = fb.datasets.load("milk").frame
    data = fb.AreaData(table, "y ~ C(major_area)", area="area", se="se", transform="log")
    methods = {"direct": "direct", "reml": "reml", "pb": "pb", "pb-t": bootstrap(fb.StudentT(5))}
    return fb.compare(data, methods | {"bayes-normal": fb.Bayes(exact=True)}, rng=1)


@cache
def tiny():
    """Estimates in millionths."""
    data = fb.AreaData.from_arrays(1.234567e-6 * np.arange(1, 9), 0.71e-12)
    return fb.compare(data, ["reml"], rng=1)


@cache
def units():
    methods = {name: name for name in ("direct", "reml", "aml", "fixed-composite")}
    methods |= {"pb": bootstrap(fb.Normal(), 200), "pb-t": bootstrap(fb.StudentT(5), 200)}
    return quietly(fb.compare, fb.datasets.load("crops"), methods, rng=1)


@cache
def panel():
    table = related.table("rao-yu", 12).assign(name=lambda t: "Río " + t["area"].astype(str))
    data = fb.AreaData(table, "y ~ x", area="area", time="time", variance="D", label="name")
    return quietly(fb.compare, data, ["direct", "reml", "rao-yu"], rng=1)


@cache
def failed():
    """The posterior that the verdict would recommend did not converge."""
    fits = {label: milk().fits[label] for label in ("direct", "reml", "bayes-normal", "bayes-t")}
    return unconverged(replace(milk().comparison, fits=fits), "bayes-normal")


@cache
def outlier():
    """One area lies so far out that the verdict recommends heavy tails. Ids start with 0."""
    table = fb.datasets.load("milk").frame.assign(area=lambda t: [f"0{i + 601}" for i in t.index])
    table.loc[6, "y"] += 3
    data = fb.AreaData(table, "y ~ C(major_area)", area="area", se="se")
    return fb.compare(data, ["bayes-normal", "bayes-t"], rng=1)


@cache
def page(name):
    """Return the HTML report of one of the results above; that of the outlier has everything."""
    result, options = globals()[name](), {}
    if name in ("outlier", "panel"):
        options["geojson"] = squares(result.data.ids.unique(0).tolist())
    if name == "outlier":
        options["audit"] = fb.audit(result.data, ["direct", "reml"], n_replicates=20, rng=1)
    with tempfile.TemporaryDirectory() as folder:
        return result.to_html(Path(folder, "report.html"), **options).read_text(encoding="utf-8")


def unconverged(comparison, label):
    """Return a comparison in which one fit failed its checks, with estimates to match."""
    fit = comparison.fits[label]
    failed = fb.Fit(
        fit.data,
        fit.estimate + 5 * fit.se,
        fit.mse,
        parameters=fit.parameters,
        diagnostics={**fit.diagnostics, "converged": False, "rhat": 1.4},
        idata=fit.idata,
        method=fit.method,
        seed=fit.seed,
    )
    return replace(comparison, fits={**comparison.fits, label: failed})


def bootstrap(effects, n_resamples=500):
    return fb.EBLUP("ar-ll", interval=fb.Bootstrap(n_resamples, effects))


def squares(ids, key="name"):
    """Return GeoJSON with a unit square for each id, six to a row."""
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0, 0]])
    features = [
        {
            "type": "Feature",
            "properties": {"country": "X", key: area},
            "geometry": {"type": "Polygon", "coordinates": [(corners + divmod(i, 6)).tolist()]},
        }
        for i, area in enumerate(ids)
    ]
    return {"type": "FeatureCollection", "features": features}


@dataclass(frozen=True)
class Halfway:
    """A user's method with no parameters, no weights and no description."""

    def fit(self, data, *, level, rng):
        estimate = (data.direct + np.nanmean(data.direct)) / 2
        return fb.Fit(data, estimate, data.direct_se**2, level=level)


class Uniform:
    """A user's family that can only be sampled."""

    def sample(self, size, rng):
        return rng.uniform(-np.sqrt(3), np.sqrt(3), size)


class Refusing:
    def fit(self, data, *, level, rng):
        raise fb.DataError("It needs <b>more</b> areas.")
