"""Every registered combination of sampling model, structure and family, through every feature.

A new part needs no test here, except that a sampling model needs its example in `EXAMPLES`.
"""

import html
import itertools
import pickle
import shlex
from functools import cache

import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes import registry
from fhbayes.cli import main
from fhbayes.comparison.sensitivities.pairs import ignores_sampling
from fhbayes.model import sampling_of
from tests.own_parts import Decay

pytestmark = pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning")

N_AREAS = 12
EXAMPLES = {"known": {"se": "se"}, "units": {"population": "population.csv", "size": "N"}}
EXAMPLES["binomial-units"] = EXAMPLES["units"] | {"sampling": "binomial"}
EXAMPLES |= {word: {"sampling": word, "n": "n", "size": "N"} for word in ("binomial", "poisson")}
EXAMPLES["clustered-units"] = EXAMPLES["units"] | {"clusters": "cluster"}
EXAMPLES["indicator-units"] = {"population": "census.csv", "transform": "log"}
EXAMPLES["indicator-units"] |= {"indicator": "head-count", "line": 21.0}
EXAMPLES["estimated"] = {"se": "se", "df": "n - 1", "n": "n"}
EXAMPLES["measured"] = {"se": "se", "covariate_variances": {"x": "var_x"}}
EXAMPLES["correlated"] = {"se": "se", "error_correlation": 0.3}
"""The keywords that turn the tables of `tables` into data of each sampling model."""
RELATIONS = {"region": "region", "neighbours": "neighbours.csv", "period": "year"}

STRUCTURES = {word: registry.load(name)() for name, word in registry.words("structure").items()}
STRUCTURES["rao-yu-sar"] = fb.RaoYu(space=fb.SAR())
STRUCTURES["own"] = Decay(np.arange(N_AREAS))
FAMILIES = {word: registry.load(name) for name, word in registry.words("family").items()}
TRUTHS = {word: kind for word, kind in FAMILIES.items() if kind.has_variance}
"""The families that a scenario or a bootstrap can draw from."""
SHAPES = {"df": 5.0, "delta": 0.8, "probability": 0.5, "weight": 0.2, "ratio": 2.0, "offset": 1.0}


def refused(sampling, structure, family, label):
    """Say which methods have no engine. They must name the nearest model that has one."""
    if sampling == "binomial-units" and label == "bayes" and family in ("spike", "horseshoe"):
        return True
    if "units" in sampling:
        return structure != "independent"
    if label != "bayes":
        return False
    if structure == "own":
        return family != "normal"
    if family in ("spike", "horseshoe"):
        return structure != "independent"
    return "sar" in structure and FAMILIES[family]().lower_bound is not None


def tables():
    """Return area estimates, records and their population. The last area has no sample."""
    rng = np.random.default_rng(4)
    x, effects = rng.uniform(0, 2, N_AREAS), np.cumsum(rng.normal(0, 1, N_AREAS))
    area = np.repeat(np.arange(N_AREAS - 1), 6)
    records = pd.DataFrame({"area": area, "x": x[area] + rng.normal(0, 0.3, len(area))})
    records["y"] = 20 + records["x"] + effects[area] + rng.normal(0, 1.5, len(area))
    records["cluster"] = np.arange(len(area)) // 2
    areas = pd.DataFrame({"area": np.arange(N_AREAS), "x": x, "N": 50})
    by_area = records.groupby("area")["y"]
    return areas.assign(y=by_area.mean(), se=by_area.sem(), n=6), records, areas


def needs(sampling, structure):
    """Return the relations that the data must have. Records can have none."""
    own = set(getattr(STRUCTURES[structure], "needs", ())) if "units" not in sampling else set()
    return frozenset(own | ({"period"} if sampling == "correlated" else set()))


def related(estimates, relations, folder):
    """Put the areas on a line and in three regions; in a panel, four areas have three years."""
    table = estimates.assign(year=2020 + estimates["area"] % 3)
    if "period" in relations:
        table["area"] //= 3
    line = np.arange(table["area"].max())
    pd.DataFrame({"from": line, "to": line + 1}).to_csv(folder / "neighbours.csv", index=False)
    options = {name.replace("period", "time"): RELATIONS[name] for name in relations}
    if "neighbours" in options:
        options["neighbours"] = folder / options["neighbours"]
    return table.assign(region=3 * table["area"] // (len(line) + 1)), options


def write(sampling, folder, structure="independent"):
    """Write the example's files; return the data and the same as a command's arguments."""
    estimates, records, population = tables()
    options = {"area": "area"} | EXAMPLES[sampling]
    if sampling == "binomial-units":
        records["y"] = 1 * (records["y"] > records["y"].median())
    if sampling in ("binomial", "poisson"):
        estimates["y"] = (records["y"] > records["y"].median()).groupby(records["area"]).mean()
    if sampling == "indicator-units":
        population = population.loc[population.index.repeat(50), ["area", "x", "N"]]
        population["x"] += np.random.default_rng(5).normal(0, 0.3, len(population))
    if is_records := "population" in options:
        options["population"] = folder / options["population"]
        population.to_csv(options["population"], index=False)
    estimates, keywords = related(estimates, needs(sampling, structure), folder)
    options |= keywords
    estimates["var_x"] = np.linspace(0, 0.1, len(estimates))
    (records if is_records else estimates).to_csv(folder / "data.csv", index=False)
    data = (fb.UnitData if is_records else fb.AreaData)(folder / "data.csv", "y ~ x", **options)
    if options.pop("covariate_variances", None):
        options["covariate-variances"] = "x=var_x"
    words = (
        word for name, value in options.items() for word in (f"--{name.replace('_', '-')}", value)
    )
    return data, [folder / "data.csv", "--formula", "y ~ x", *words]


def methods_for(structure, family):
    free = FAMILIES[family]()
    fixed, bayes = free.at(SHAPES), fb.Bayes(free, structure=STRUCTURES[structure])
    if family not in TRUTHS:
        return fixed, {"bayes": bayes}
    pb = fb.EBLUP("ar-ll", interval=fb.Bootstrap(40, fixed), structure=STRUCTURES[structure])
    return fixed, {"pb": pb, "bayes": bayes}


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    @cache
    def made(sampling, structure="independent"):
        return write(sampling, tmp_path_factory.mktemp(sampling), structure)

    return made


def test_every_sampling_model_has_an_example(example):
    for word in registry.words("sampling").values():
        assert example(word)[0].sampling == word


COMMON = [("known", "bym2", "t"), ("poisson", "bym2", "normal"), ("estimated", "sar", "normal")]
COMMON += [("poisson", "rao-yu", "normal")]


def combinations():
    """Yield all that is registered. A structure meets each family and each sampling model.

    A case is quick if at most one part departs from the Fay-Herriot model. The others take minutes.
    """
    for case in itertools.product(EXAMPLES, STRUCTURES, FAMILIES):
        sampling, structure, family = case
        if structure == "independent" or sampling == "known" or family in ("normal", "t"):
            unusual = (sampling != "known") + (structure != "independent") + (family != "normal")
            unusual += structure == "rao-yu-sar"
            is_common = (unusual, family) == (2, "t") and structure in ("independent", "own")
            later = pytest.mark.slow if is_common or case in COMMON else pytest.mark.thorough
            yield pytest.param(*case, marks=later if unusual > 1 else [])


@pytest.mark.parametrize(("sampling", "structure", "family"), list(combinations()))
def test_a_combination_works_everywhere_or_is_refused(
    sampling, structure, family, example, tmp_path
):
    data, (fixed, methods) = example(sampling, structure)[0], methods_for(structure, family)
    normal = {f"{k}-normal": x for k, x in methods_for(structure, "normal")[1].items()}
    asked = {"direct": "direct"} | (normal if family != "normal" else {}) | methods
    comparison = fb.compare(data, asked, rng=1)
    for label in methods:
        assert (label in comparison.refused) == refused(sampling, structure, family, label)
    for reason in comparison.refused.values():
        assert "independent" in reason or "normal" in reason.lower()
    if not (fitted := {k: x for k, x in methods.items() if k in comparison.fits}):
        return

    for label in fitted:
        fit = comparison.fits[label]
        model = fit.model
        assert fit.converged
        assert (model.structure, model.assumed) == (STRUCTURES[structure], False)
        assert type(model.family) is type(fixed)
        assert set(model.ranges if family in TRUTHS else ["global_scale"]) <= set(model.values)
        assert np.isfinite(fit.areas[["estimate", "se", "lower", "upper"]]).all(axis=None)
        # A normal approximation to counts may be cut off at an end of their range.
        cut = np.isin(fit.estimate, sampling_of(data).bounds) & (model.data is not data)
        assert (cut | (fit.lower < fit.estimate) & (fit.estimate < fit.upper)).all()
        checks = fb.diagnose(fit)
        assert ("log_likelihood" in checks.measures) != ("unavailable" in " ".join(checks.notes))
        target = 1.01 * fit.estimate.mean()
        adjusted = fb.benchmark(fit, mean=target, weights="N", n_resamples=20)
        assert adjusted.estimate.mean() == pytest.approx(target)
        for copy in (pickle.loads(pickle.dumps(fit)), fb.load(fit.save(tmp_path / label))):
            pd.testing.assert_frame_equal(copy.areas, fit.areas)
            pd.testing.assert_frame_equal(fb.diagnose(copy).areas, checks.areas)
            assert copy.model.describe() == model.describe()

    if family != "normal":
        analysis = fb.sensitivity(comparison)
        paired = [k for k in fitted if not ignores_sampling(fitted[k], data)] or fitted
        assert set(analysis.family_pairs) == {(f"{label}-normal", label) for label in paired}
        # An unsampled area's rate is the exponential of its effect, so the tail decides it.
        # So does a tail that is too heavy for a variance.
        alike = data.sampled | (sampling != "poisson" and family in TRUTHS)
        assert analysis.areas["length_ratio"][alike].between(0.2, 5).all()

    truth = fixed if family in TRUTHS else "t(3)"
    audit = fb.audit(data, fitted, effect_variances=[1.0], effects=[truth], n_replicates=2, rng=1)
    assert audit.summary()["n_replicates"].gt(0).all()
    name = STRUCTURES[structure].name
    assert audit.summary()["scenario"].str.contains(name).all() == (structure != "independent")
    assert fb.load(audit.save(tmp_path / "audit")).verdicts().equals(audit.verdicts())

    page = comparison.to_html(tmp_path / "report.html", audit=audit).read_text(encoding="utf-8")
    assert STRUCTURES[structure].describe() in html.unescape(page)


@pytest.mark.parametrize(("structure", "family"), list(itertools.product(STRUCTURES, TRUTHS)))
def test_a_scenario_has_the_covariance_of_its_structure(structure, family, example):
    values = {
        name: 0.3 * low + 0.7 * min(high, 2 * low + 3)
        for name, (low, high) in getattr(STRUCTURES[structure], "parameters", {}).items()
    }
    effects, data = FAMILIES[family]().at(SHAPES | {"df": 12.0}), example("known", structure)[0]
    scenario = fb.Scenario.from_data(
        data, 2.0, effects, structure=STRUCTURES[structure], parameters=values
    )
    (drawn,) = scenario.draw(4000, np.random.default_rng(1))
    G = STRUCTURES[structure].covariance(scenario.data, effect_variance=2.0, **values)
    G = np.diag(G) if G.ndim == 1 else G
    products = drawn.truth[:, :1] * drawn.truth[:, :3]
    assert (abs(products.mean(0) - G[0, :3]) < 4.5 * products.std(0) / np.sqrt(4000)).all()
    study = fb.simulate(scenario, ["direct"], n_replicates=400, rng=1).summary().iloc[0]
    assert abs(study["coverage"] - 0.95) < 4.5 * study["coverage_mcse"]


@pytest.mark.parametrize("sampling", EXAMPLES)
@pytest.mark.parametrize(
    "command",
    [
        "compare --methods direct,reml,bayes-normal",
        pytest.param("sensitivity --families laplace --n-resamples 40", marks=pytest.mark.slow),
        "diagnose",
        "publish --keep N",
        pytest.param("release --method reml --weights N", marks=pytest.mark.thorough),
        "audit --methods direct,reml --n-replicates 4 --effect-variances 1",
    ],
    ids=lambda command: command.split()[0],
)
def test_the_commands_take_every_sampling_model(sampling, command, example, tmp_path):
    name, *options = shlex.split(command)
    assert main([name, *example(sampling)[1], *options, "--seed", 1, "--out", tmp_path]) == 0
    assert len(pd.read_csv(min(tmp_path.glob("*.csv")))) >= 2


@pytest.mark.parametrize("structure", ["regions", "sar", "rao-yu"])
@pytest.mark.parametrize("command", ["compare", "diagnose", "publish", "audit --n-replicates 2"])
def test_the_commands_take_every_structure(structure, command, example, tmp_path):
    name, *options = shlex.split(f"{command} --methods reml,{structure} --seed 1")
    options += ["--effect-variances", 1] * (name == "audit")
    assert main([name, *example("known", structure)[1], *options, "--out", tmp_path]) == 0
    tables = [pd.read_csv(path) for path in tmp_path.glob("*.csv")]
    assert any(structure in set(table["method"]) for table in tables if "method" in table)
    assert any("time" in table for table in tables) == (structure == "rao-yu") or name == "audit"


@pytest.mark.parametrize("structure", registry.words("structure").values())
def test_a_study_file_names_every_structure_and_family(structure, tmp_path):
    options = related(tables()[0], needs("known", structure), tmp_path)[1]
    write("known", tmp_path, structure)
    keywords = "".join(f', {k} = "{getattr(x, "name", x)}"' for k, x in options.items())
    families = {word: kind().at(SHAPES) for word, kind in TRUTHS.items()}
    laws = [
        f'{word} = {{ type = "{type(family).__name__}"'
        + "".join(f", {k} = {np.array(x).tolist()}" for k, x in registry.settings(family).items())
        + " }"
        for word, family in families.items()
    ]
    (tmp_path / "study.toml").write_text(
        f'n_replicates = 4\n[methods]\nreml = {{ type = "EBLUP", structure = "{structure}" }}\n'
        f"[[scenarios]]\neffect_variance = 1\neffects = {{ {', '.join(laws)} }}\n"
        f'data = {{ file = "data.csv", formula = "y ~ x", area = "area", se = "se"{keywords} }}\n'
    )
    assert main(["simulate", tmp_path / "study.toml", "--out", tmp_path / "out"]) == 0
    assert list(pd.read_csv(tmp_path / "out" / "summary.csv")["scenario"]) == list(families)
