"""Studies of any model: structures, further parameters, and a sampling model of the tests' own."""

import importlib.metadata
from dataclasses import dataclass, field, make_dataclass

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes import registry
from fhbayes.model import Sampling
from fhbayes.studies import checkpoint, study_file
from tests.studies.helpers import Jittered, Mortal, assert_identical

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")


@dataclass(frozen=True)
class Regions:
    """Areas of one region have the correlation rho."""

    name = "regions"
    parameters = {"rho": (0, 1)}  # noqa: RUF012

    def covariance(self, data, effect_variance, rho):
        region = data.frame["major_area"].to_numpy()
        return effect_variance * (rho * (region[:, None] == region) + (1 - rho) * np.eye(len(data)))


class Chain:
    parameters = {"rho": (-1, 1)}  # noqa: RUF012

    def covariance(self, data, effect_variance, rho):
        place = np.asarray(data.ids.get_level_values(-1))
        return effect_variance * rho ** np.abs(place[:, None] - place)


class FirstValue:
    """Reports the first direct estimate as a parameter."""

    def fit(self, data, *, level, rng):
        parameters = pd.DataFrame({"estimate": {"rho": data.y[0], "mse": 2.0}})
        return fb.Fit(data, data.y, data.D, level=level, parameters=parameters)


@pytest.fixture(scope="module")
def milk():
    return fb.datasets.load("milk").with_formula("y ~ 1")


def test_a_structure_sees_the_real_data(milk):
    scenario = fb.Scenario.from_data(milk, 2.0, structure=Regions(), parameters={"rho": 0.6})
    n = 4000
    [(data, _, truth)] = scenario.draw(n, np.random.default_rng(1))
    assert data.ids.equals(milk.ids)
    G = Regions().covariance(milk, 2.0, 0.6)
    errors = np.sqrt((G**2 + 4) / n)
    assert np.abs((truth.T @ truth / n - G) / errors).max() < 5


@pytest.mark.parametrize("parameters", [None, {"rho": 1}, {"rho": "a"}, {"rho": 0.1, "x": 1}, 0.5])
def test_wrong_parameters_are_refused(parameters):
    with pytest.raises(fb.DataError, match="rho"):
        fb.Scenario([1] * 4, 1, structure=Chain(), parameters=parameters)


def test_a_study_shows_true_and_estimated_parameters_by_area_and_time(tmp_path):
    ids = pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]], names=["area", "time"])
    grid = fb.Scenario.grid([1] * 6, [1], structure=Chain(), parameters={"rho": [0, 0.5]}, ids=ids)
    assert list(grid) == ["A=1, rho=0", "A=1, rho=0.5"]
    methods = {"direct": "direct", "own": FirstValue()}
    options = {"n_replicates": 9, "rng": 1, "keep_replicates": True, "checkpoint": tmp_path / "run"}
    fb.simulate(grid, methods, **options)
    study = fb.load(fb.simulate(grid, methods, **options).save(tmp_path / "study"))
    assert study.scenarios[["rho", "structure"]].to_numpy().tolist() == [
        [0, "Chain"],
        [0.5, "Chain"],
    ]
    assert pd.MultiIndex.from_frame(study.summary("area")[["area", "time"]][:6]).equals(ids)
    first = study.replicates(method="own").query("area == 'a' and time == 1")
    assert first["rho"].tolist() == first["estimate"].tolist()
    assert (first["parameter_mse"] == 2).all()
    assert "rho" not in study.replicates(method="direct")


@dataclass(frozen=True, eq=False)
class Coins(Sampling):
    """Each direct estimate misses by exactly 1."""

    audited = ("direct",)

    def simulate(self, beta, effects, values, errors, rng):
        truth = self.data.X @ beta + effects
        return truth + rng.choice([-1, 1], truth.shape), truth


def test_a_new_sampling_model_needs_no_code_in_studies(monkeypatch):
    monkeypatch.setitem(registry.ENTRIES, "Coins", registry.Entry("sampling", __name__, "coins"))
    data = type("Tossed", (fb.AreaData,), {"sampling": "coins"}).from_arrays(np.arange(5.0), 1)
    study = fb.simulate(fb.Scenario.from_data(data, 2.0), [Jittered()], n_replicates=200, rng=1)
    row = study.summary().iloc[0]
    assert abs(row["mse"] - 1.01) < 4 * row["mse_mcse"]


def test_an_audit_simulates_each_declared_structure_at_its_fit(milk, tmp_path):
    related = fb.EBLUP(structure=Regions())
    methods = {"direct": "direct", "regions": related, "own": Jittered()}
    found = fb.audit(milk, methods, effects=["normal"], n_replicates=2, rng=1)
    fitted = fb.fit(milk, related).parameters["estimate"]
    rows = found.scenarios.query("structure == 'regions'")
    assert rows["scenario"].str.startswith("regions, A=").all()
    at_fit = rows["effect_variance"] == fitted["effect_variance"]
    assert rows["rho"][at_fit].item() == pytest.approx(fitted["rho"], abs=1e-6)
    assert rows["effect_variance"].min() < fitted["effect_variance"] < rows["effect_variance"].max()
    assert found.scenarios["scenario"].iloc[-1].startswith("independent, A=")
    shown = " ".join(str(fb.load(found.save(tmp_path / "audit"))).split())
    assert "regions or independent area effects" in shown
    assert "No model is declared by own" in shown
    with pytest.raises(fb.DataError, match=r"Audit data.to_area_data\(\) instead"):
        fb.audit(fb.datasets.load("crops"), [fb.AreaLevel(related)], n_replicates=2)


def test_a_checkpoint_resumes_in_a_later_release(tmp_path, monkeypatch):
    scenario, options = fb.Scenario([1] * 4, 1), {"n_replicates": 8, "rng": 1}
    fb.simulate(scenario, [Mortal()], checkpoint=tmp_path, **options)
    monkeypatch.setattr(importlib.metadata.Distribution, "version", "99.0")
    monkeypatch.setattr(checkpoint, "VERSION", checkpoint.VERSION + 1)
    before = Mortal.n_fits
    fb.simulate(scenario, [Mortal()], checkpoint=tmp_path, **options)
    assert Mortal.n_fits == before


def test_a_new_field_with_a_default_changes_no_stream_identity_or_result(tmp_path, monkeypatch):
    def run(family, method, name):
        scenario = fb.Scenario([1, 2] * 3, 1, family(5))
        methods = {"direct": "direct", "ml": method("ml")}
        study = fb.simulate(scenario, methods, n_replicates=8, rng=1, checkpoint=tmp_path / name)
        return study, (scenario.stream_key, checkpoint.Checkpoint(tmp_path / name).read().identity)

    def widened(cls):
        new = [("added", float, field(default=3.0, kw_only=True))]
        wider = make_dataclass(cls.__name__, new, bases=(cls,), frozen=True)
        wider.__module__ = cls.__module__
        monkeypatch.setattr(f"{cls.__module__}.{cls.__name__}", wider)
        return wider

    before, keys = run(fb.StudentT, fb.EBLUP, "before")
    after, later_keys = run(widened(fb.StudentT), widened(fb.EBLUP), "after")
    assert keys == later_keys
    assert_identical(before, after)


@pytest.mark.parametrize("structure", ['"independent"', '{ type = "Independent" }'])
def test_an_older_study_file_names_a_structure(tmp_path, monkeypatch, structure):
    monkeypatch.setattr(study_file, "VERSION", study_file.VERSION + 1)
    (path := tmp_path / "study.toml").write_text(
        f'version = 1\nmethods = [{{ type = "EBLUP", structure = {structure} }}]\n[[scenarios]]\n'
        f"sampling_variances = [1, 2, 3]\neffect_variance = 1\nstructure = {structure}\n"
    )
    (scenario,) = study_file.read_study(path).arguments["scenarios"].values()
    assert scenario.stream_key == fb.Scenario([1, 2, 3], 1).stream_key


def test_a_study_file_finds_every_registered_setting():
    for name, entry in registry.ENTRIES.items():
        if entry.kind in registry.SETTING_KINDS:
            with pytest.raises(fb.DataError, match=f"^{name} has no key 'unknown'"):
                study_file.build({"type": name, "unknown": 1})
