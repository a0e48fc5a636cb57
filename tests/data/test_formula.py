import math

import formulaic
import numpy as np
import pandas as pd
import pytest

import fhbayes as fb
from fhbayes.data.model_matrix import ModelFormula
from fhbayes.reading import read_table
from tests.districts import area_data, districts


def test_coefficients_come_as_written_with_interactions_last():
    names = area_data(formula="y ~ x:n + x + C(region) + n").design.names
    assert names == ("Intercept", "x", "C(region)[T.Süd]", "C(region)[T.West]", "n", "x:n")


@pytest.mark.parametrize("terms", ["1", "n + x", "x + 1 + n", "0 + x", "x + `a b` - 1", "2:x"])
def test_plain_terms_give_what_formulaic_gives(terms):
    table = districts().assign(**{"a b": np.arange(24) > 9})
    ours = ModelFormula(f"y ~ {terms}").model_matrix(read_table(table))
    theirs = formulaic.model_matrix(terms, table)
    assert list(ours.names) == list(theirs.columns)
    np.testing.assert_array_equal(ours.X, theirs)


def test_codes_in_a_file_sort_as_numbers(tmp_path):
    districts().assign(region=np.resize([10, 2, 1], 24)).to_csv(tmp_path / "d.csv", index=False)
    names = area_data(tmp_path / "d.csv", "y ~ C(region)").design.names
    assert names == ("Intercept", "C(region)[T.2]", "C(region)[T.10]")


def test_text_sorts_naturally_and_a_categorical_keeps_its_order():
    zones = np.resize(["Zone 10", "zone 2", "Écija"], 24)
    natural = area_data(districts().assign(z=zones), "y ~ z")
    assert natural.design.names[1:] == ("z[T.zone 2]", "z[T.Zone 10]")
    ordered = pd.Categorical(zones, ["unused", "Zone 10", "Écija", "zone 2"])
    given = area_data(districts().assign(z=ordered), "y ~ z")
    assert given.design.names[1:] == ("z[T.Écija]", "z[T.zone 2]")


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("log(x)", lambda t: np.log(t.x)),
        ("log(x, 10)", lambda t: np.log10(t.x)),
        ("log(x, base=2)", lambda t: np.log2(t.x)),
        ("log(x, n)", lambda t: list(map(math.log, t.x, t.n))),
        ("np.sqrt(`tax rate`)", lambda t: np.sqrt(t.x)),
        ("I(x**2 / 100 - 1e-3)", lambda t: t.x**2 / 100 - 1e-3),
        ("I(region == 'West')", lambda t: t.region == "West"),
        ("minimum(x, 2)", lambda t: np.minimum(t.x, 2)),
        ("center(x)", lambda t: t.x - t.x.mean()),
        ("C(region, contr.treatment('West'))", lambda t: t.region == "Nörd"),
        ("poly(x, 2, raw=True)", lambda t: t.x),
        ("Tax_Rate", lambda t: t.x),
        ("tax.rate", lambda t: t.x),
        ("log(`tax.rate`)", lambda t: np.log(t.x)),
        ("scale", lambda t: t.x),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_listed_functions_are_allowed_and_right(term, expected):
    fb.check_formula(f"y ~ {term}")
    table = districts().assign(**dict.fromkeys(["tax rate", "tax.rate", "scale"], districts().x))
    np.testing.assert_allclose(area_data(table, f"y ~ {term}").X[:, 1], expected(table))


@pytest.mark.parametrize(
    "term",
    [
        "print(x)",
        "I(x.sum())",
        "np.cumsum(x)",
        "I(x[0])",
        "{(lambda: 1)()}",
        "C(region, levels=sorted(region))",
        "I(x + 9**9**9)",
        "I('a' * 99)",
        "poly(x, 1000)",
    ],
)
def test_anything_else_is_refused_on_a_command(term):
    with pytest.raises(fb.DataError, match=r"not allowed.*log, log2"):
        fb.check_formula(f"y ~ {term}")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + n", "needs one response"),
        ("y + x ~ n", "needs one response"),
        ("y ~ x + (1 | region)", "cannot be read"),
        ("y ~ tax rate", "backticks"),
        ("y ~ log(x", "cannot be read"),
        ("y ~ C(class)", "write CLASS"),
        ("y ~ .", "List the columns"),
        ("y ~ y", "also a covariate"),
        ("y ~ 0", "no coefficient"),
        ("log(y) ~ x", "transform="),
        ("y ~ log(x - 1)", r"'log\(x - 1\)' has no finite value .*'01003'"),
        ("y ~ log(region)", "'Nörd' is not a number"),
        ("y ~ factor(region, levels=x)", r"C\(column\)"),
        ("y ~ relevel(region, ref='West')", "contr.treatment"),
        ("y ~ x + offset(log(n))", "no offsets"),
        ("y ~ ns(x, 3)", r"cr\(x, df=4\)"),
        ("y ~ x + (x || region/n)", "area='region'.* no random slopes.* clusters='n'"),
        ("y ~ I(region %in% c('West'))", "x == 'a'"),
        ("y ~ C(area)", "each of the 24 rows has its own"),
        ("y ~ " + "*".join(f"x{j}" for j in range(30)), "terms; the limit"),
        (None, "must be text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(fb.DataError, match=message):
        area_data(formula=formula)


def test_too_many_coefficients_are_refused_before_the_matrix_is_built():
    table = pd.DataFrame({"y": 1.0, "se": 1.0, "g": np.arange(200_000) // 2})
    with pytest.raises(fb.DataError, match="100,000 coefficients; the limit is 2,000"):
        fb.AreaData(table, "y ~ C(g)", se="se")


def test_another_table_gets_the_same_levels_and_scalings():
    formula = ModelFormula("y ~ center(x) + C(g)")
    first = formula.model_matrix(
        read_table(pd.DataFrame({"x": [1.0, 2, 6, 3], "g": [1, 2, 10, 1]}))
    )
    second = formula.model_matrix(read_table(pd.DataFrame({"x": [4.0], "g": ["10"]})), like=first)
    assert second.X.tolist() == [[1, 1, 0, 1]]
    with pytest.raises(fb.DataError, match="'3' does not occur"):
        formula.model_matrix(read_table(pd.DataFrame({"x": [4.0], "g": [3]})), like=first)


@pytest.mark.parametrize("name", ["Intercept", "effect_variance", "error_variance"])
def test_a_column_cannot_take_the_name_of_a_parameter(name):
    table = districts().rename(columns={"x": name})
    with pytest.raises(fb.DataError, match="name of a parameter"):
        area_data(table, f"y ~ {name}")
    assert len(fb.fit(area_data(table, f"y ~ I({name})")).parameters) == 3


def test_a_column_may_stand_for_the_intercept():
    data = area_data(districts().assign(Intercept=1), "y ~ 0 + Intercept + x")
    assert data.design.names == ("Intercept", "x")


@pytest.mark.parametrize(("codes", "p"), [(["1.1", "1.10", "1.2"], 3), (["1", "1.0", "2"], 2)])
def test_codes_are_merged_only_if_they_are_the_same_whole_number(codes, p):
    assert area_data(districts().assign(region=codes * 8), "y ~ C(region)").design.p == p


@pytest.mark.filterwarnings("ignore:Constructing a Categorical")
def test_a_category_that_the_levels_leave_out_is_refused():
    with pytest.raises(fb.DataError, match="lists levels"):
        area_data(formula="y ~ C(region, levels=['West', 'Süd'])")


def test_a_power_may_be_written_as_in_r():
    fb.check_formula(formula := "y ~ I(1 - 2 * x^2) + log(x ^ -0.5)")
    x = area_data().X[:, 1]
    expected = np.column_stack([1 - 2 * x * x, -np.log(x) / 2])
    np.testing.assert_allclose(area_data(formula=formula).X[:, 1:], expected)


@pytest.mark.parametrize("check", [fb.check_formula, lambda text: area_data(formula=text)])
def test_a_column_as_a_power_in_the_manner_of_r_gets_a_hint(check):
    with pytest.raises(fb.DataError, match=r"Write x\*\*z"):
        check("y ~ I(x^n)")


@pytest.mark.parametrize("check", [fb.check_formula, lambda text: area_data(formula=text)])
@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("np.log(x, 10)", "without the prefix"),
        ("log(x, 10, n)", r"log\(x, base\)"),
        ("sqrt(x, n)", "takes 1 argument, not 2"),
        ("I(1 + log10(x, n))", "takes 1 argument, not 2"),
        ("exp(x, base=2)", "takes 1 argument, not 2"),
        ("minimum(x)", "takes 2 arguments, not 1"),
        ("maximum(x, 1, n)", "nest the calls"),
        ("center(x, 2)", "takes 1 argument, not 2"),
        ("scale(x, n)", "takes one column"),
        ("poly(x, n)", "takes one column|not allowed"),
    ],
)
def test_an_argument_too_many_or_too_few_is_refused(check, term, message):
    with pytest.raises(fb.DataError, match=message):
        check(f"y ~ {term}")


def test_functions_that_only_python_allows_are_right_too():
    np.testing.assert_allclose(area_data(formula="y ~ exp10(x)").X[:, 1], 10 ** districts().x)
    with pytest.raises(fb.DataError, match="takes 1 argument"):
        area_data(formula="y ~ np.sin(x, n)")


@pytest.mark.parametrize(
    ("term", "p"), [("cr(x, df=4)", 4), ("cc(x, df=4)", 4), ("bs(x, df=4)", 5), ("poly(x, 3)", 4)]
)
def test_a_basis_works_beside_an_intercept(term, p):
    fb.check_formula(f"y ~ {term}")
    data = area_data(formula=f"y ~ {term}")
    basis = np.asarray(formulaic.model_matrix(term, districts()))
    assert data.design.p == np.linalg.matrix_rank(np.hstack([data.X, basis])) == p
    formula = ModelFormula(f"y ~ {term}")
    whole = formula.model_matrix(read_table(districts()))
    part = formula.model_matrix(read_table(districts().head(5)), like=whole)
    np.testing.assert_allclose(part.X, whole.X[:5])


@pytest.mark.parametrize("terms", ["0 + cr(x, df=4)", "cr(x, df=3, constraints='center')"])
def test_a_spline_that_needs_all_its_columns_keeps_them(terms):
    expected = formulaic.model_matrix(terms, districts())
    np.testing.assert_array_equal(area_data(formula=f"y ~ {terms}").X, expected)


def test_splines_work_beside_each_other_and_beside_categories():
    assert area_data(formula="y ~ 0 + cr(x, df=4) + cr(n, df=3)").design.p == 6
    assert area_data(formula="y ~ cr(x, df=3) * C(region)").design.p == 9


@pytest.mark.parametrize(
    ("from_r", "ours"),
    [
        ("as.factor(n > 0) + x", None),
        ("as.factor(region) * x", "C(region) * x"),
        ("factor( region ) + as.numeric(x)", "C(region) + x"),
        ("as.factor(`region`) + poly(x, 2, raw = TRUE)", "C(region) + x + I(x**2)"),
    ],
)
def test_the_conversions_of_r_work_or_say_what_to_write(from_r, ours):
    if ours is None:
        with pytest.raises(fb.DataError, match=r"Write C\(column\)"):
            area_data(formula=f"y ~ {from_r}")
        return
    fb.check_formula(f"y ~ {from_r}")
    np.testing.assert_allclose(*(area_data(formula=f"y ~ {x}").X for x in (from_r, ours)))


def test_a_function_of_the_users_own_may_be_called_factor():
    def factor(x):
        return 2 * x

    data = fb.AreaData(districts(), "y ~ factor(x)", se="se")
    np.testing.assert_array_equal(data.X[:, 1], factor(districts()["x"]))
