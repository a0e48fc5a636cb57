"""Tables as agencies publish them: marks, flags, headers, totals, limits and long layouts."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from scipy.stats import norm

import fhbayes as fb
from fhbayes.cli import main
from fhbayes.data.model_matrix import read_covariate
from fhbayes.data.neighbours import read_neighbours
from fhbayes.data.spelling import check_spelling
from fhbayes.reading import read_table
from tests.districts import area_data, assert_same_data, districts
from tests.shared import shared_path

pytestmark = pytest.mark.filterwarnings("error::fhbayes.DataWarning")

TABLE, Z = districts(), norm.ppf(0.975)
TEXT = TABLE.astype(str)
HEADER, BODY = TABLE.to_csv(index=False, lineterminator="\n").split("\n", 1)
WHOLE = pd.Series(np.resize([20, 0, 4, 18, 12, 6, 2, 8, 16, 14, 10], 24))


@pytest.fixture
def saved(tmp_path):
    def saved(table, name="table.csv"):
        text = table if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return saved


def edited(row, table=TEXT, **cells):
    table = table.copy()
    table.loc[row, list(cells)] = list(cells.values())
    return table


MARKS = [
    *("*", "†", "x", "X", "F", "[c]", "[x]", "(S)", "(D)", "np", "n.p.", "NR", "/", "…", ": c"),
    *("Suppressed", "No Data", "Unreliable", "not available", "Data suppressed", "(NA)", "DSU"),
    *("n.y.a.", "Sin datos", "-*", "Unstable"),
]


@pytest.mark.parametrize("mark", MARKS)
def test_a_withheld_estimate_is_an_unsampled_area_wherever_it_stands(saved, mark):
    rows = [0, 7, 23]
    table = edited(rows, y=mark, se=mark).assign(area="Town of " + TEXT["area"])
    table.loc[23, "area"] = "The islands off the far northern coast"
    data = area_data(saved(table))
    assert np.flatnonzero(~data.sampled).tolist() == rows
    assert data.reading.columns.loc["y", "missing"] == 3
    assert repr(mark) in repr(data)


@pytest.mark.parametrize("cell", ["<5", "#", "(Z)", "[low]", "12k", "1.2 bn", "(3.5)", "zensiert"])
@pytest.mark.parametrize("row", [0, 5])
def test_a_cell_that_may_be_an_amount_is_asked_about(saved, cell, row):
    path = saved(edited(row, y=cell, se=cell).assign(area="W" + TEXT["area"]))
    with pytest.raises(fb.DataError, match=f"W{TABLE['area'][row]}"):
        area_data(path, "y ~ 1")
    assert np.flatnonzero(~area_data(path, "y ~ 1", missing=cell).sampled).tolist() == [row]


@pytest.mark.parametrize("flag", [" u", " bu", " E", "E", "*", " **", "†", " (p)", "[r]", "ᵃ"])
def test_flags_after_numbers_are_taken_off_and_counted(saved, flag):
    flagged = TEXT.assign(y=TEXT["y"] + np.resize([flag, "", ""], 24), x=TEXT["x"] + flag)
    data = area_data(saved(flagged))
    assert_same_data(data, area_data())
    assert "flag taken off 8 cells" in data.reading.columns.loc["y", "remarks"]


def test_stars_before_numbers_are_flags(saved):
    starred = TEXT.assign(y=np.resize(["*", "", "**", "^ "], 24) + TEXT["y"])
    assert_same_data(area_data(saved(starred)), area_data())


@pytest.mark.parametrize(
    ("suffix", "odd"),
    [
        *(("%", odd) for odd in ("*", "Suppressed", "<1%", "7", "n/a*", "unknown")),
        *((" p", "x"), (" km", "4 km"), (" q", "4"), ("", "*"), (" €", "?"), ("‰", "0")),
    ],
)
def test_a_marred_covariate_does_not_become_a_factor(saved, suffix, odd):
    table = edited(3, TEXT.assign(x=WHOLE.astype(str) + suffix), x=odd)
    with pytest.raises(fb.DataError, match="olumn 'x'"):
        area_data(saved(table))


@pytest.mark.parametrize("written", ["{}%", "{} %", "${}", "{} p"])
def test_a_bare_zero_needs_no_unit(saved, written):
    x = WHOLE.map(written.format).mask(WHOLE == 0, "0")
    assert_same_data(area_data(saved(TEXT.assign(x=x))), area_data(TABLE.assign(x=WHOLE)))


@pytest.mark.parametrize(
    "levels",
    [
        ["S", "N"],
        ["F", "M"],
        ["C", "D", "X"],
        ["1a", "1b", "2a", "3"],
        ["1 a", "1 b", "2 a"],
        ["<10%", "10-20%", ">20%"],
        ["10%", "20%", "control"],
        ["1st", "2nd", "3rd", "4th", "5th", "6th", "7th", "8th"],
        ["0-14", "15-64", "65+"],
        ["TRUE", "FALSE"],
        ["urban", "rural", "missing"],
    ],
    ids=" ".join,
)
def test_categories_stay_categories(saved, levels):
    data = area_data(saved(TEXT.assign(kind=np.resize(levels, 24))), "y ~ kind")
    assert data.design.p == len(levels)
    assert data.reading.columns.loc["kind", "read_as"] == f"{len(levels)} categories"


@pytest.mark.parametrize("written", ["R$ {}", "USD {}", '="{}"'])
def test_amounts_after_a_prefix_are_doubted_as_categories(saved, written):
    path = saved(TEXT.assign(x=WHOLE.map(written.format)))
    with pytest.warns(fb.DataWarning, match=r"enters as 11 categories.*C\(x\)"):
        area_data(path, "y ~ x")
    area_data(path, "y ~ C(x)")


def test_small_counts_with_letters_or_a_mark_are_doubted_as_categories(saved):
    counts = pd.Series(np.resize(range(1, 9), 24)).astype(str)
    lettered = saved(TEXT.assign(x=counts + np.resize([" A", " B"], 24)))
    for source in (lettered, TABLE.assign(x=counts.replace("8", "*").astype("category"))):
        with pytest.warns(fb.DataWarning, match="enters as 8 categories"):
            area_data(source, "y ~ x")


@pytest.mark.parametrize("written", ["ca. {:.1f}", "{:.1f} per 1,000", "{:.1f} (1)"])
def test_decimals_within_any_words_are_doubted_as_categories(saved, written):
    with pytest.warns(fb.DataWarning, match="enters as 11 categories"):
        area_data(saved(TEXT.assign(x=(WHOLE / 7).map(written.format))), "y ~ x")


def test_amounts_that_became_a_factor_are_doubted():
    with pytest.warns(fb.DataWarning, match="enters as 20 categories"):
        area_data(TABLE.assign(x=pd.Categorical(np.resize(range(100, 120), 24))), "y ~ x")


def test_99_is_doubted_if_many_amounts_stay_below_half_of_it():
    with pytest.warns(fb.DataWarning, match="'x' has 99 for area '01047'"):
        area_data(TABLE.assign(x=[*range(20, 43), 99]))


def test_a_code_among_errors_is_doubted():
    with pytest.warns(fb.DataWarning, match="'se' has 999 for area '01009'"):
        area_data(edited(4, TABLE, se=999))


def test_dates_as_a_covariate_are_doubted(saved):
    path = saved(TEXT.assign(day=np.resize(["2019-01-01", "2020-01-01"], 24)))
    with pytest.warns(fb.DataWarning, match=r"dates.*C\(day\)"):
        area_data(path, "y ~ day")
    area_data(path, "y ~ C(day)")


@pytest.mark.parametrize("code", [-1, -2, -7, -9, -88, -98, -999, -6666, -1111.1, 999, 9998, 999.9])
@pytest.mark.parametrize("column", ["y", "x"])
def test_a_lone_code_among_amounts_is_doubted(column, code):
    table = edited(4, TABLE, **{column: code})
    with pytest.warns(fb.DataWarning, match=rf"'{column}' has {code} for area '01009'"):
        area_data(table)
    if column == "y":
        assert not area_data(table, missing={"y": code}).sampled[4]


@pytest.mark.parametrize(
    "values",
    [[-1, 0, 1], [-1, 1], [-2, -1, 0, 1, 2, 3], [-1, 0.5, 0.5], [3, 99, 60, 75, 20, 41, 8]],
)
def test_numbers_that_belong_to_the_others_are_not_doubted(values):
    assert area_data(TABLE.assign(x=np.resize(values, 24)), "y ~ x").design.p == 2


def test_census_codes_survive_single_precision(saved):
    table = edited(2, edited(5, TABLE, se=-555555555), y=-666666666, se=-222222222)
    table = edited(9, table, y=-999999999, se=-999999999).astype({"y": "f4", "se": "f4"})
    for source in (table, saved(table)):
        data = area_data(source)
        assert np.flatnonzero(~data.sampled).tolist() == [2, 9]
        assert data.D[5] == 0


LAYOUTS = {
    "names above and below": (f"area,Low income,,x,region,n\n,y,se,,,\n{BODY}", {}),
    "names below a heading": (f",Low income,,,,\n{HEADER}\n{BODY}", {}),
    "a title, and units": (f"Table 2\n\narea,Rate,,x,region,n\n,y,se,,,\n,%,%,,,\n{BODY}", {}),
    "pandas' two levels": (
        f",Rate,Rate,About,About,About\n,y,se,x,region,n\narea,,,,,\n{BODY}",
        {},
    ),
    "a name in two parts": (
        f"area,y,Standard,x,region,n\n,,error,,,\n{BODY}",
        {"se": "standard error"},
    ),
    "R's row names": (TABLE.to_csv(sep=" ", index_label=False, quoting=2), {}),
    "unquoted row names": (TABLE.to_csv(sep="\t", index_label=False), {}),
    "row names as ids": (TABLE.set_index("area").to_csv(index_label=False), {"area": ""}),
    "an empty name for them": (TABLE.set_index("area").to_csv(index_label=""), {"area": ""}),
    "a column of notes": (
        f"Notes,{HEADER}\n"
        + "".join(f",{x}\n" + "Total,,9,1,1,,\n" * (i % 8 == 7) for i, x in enumerate(BODY.split()))
        + "---\nDataset: Events\n"
        + "Caveats:\n" * 300,
        {},
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_same_data(saved, layout):
    text, options = LAYOUTS[layout]
    assert_same_data(area_data(saved(text), **options), area_data())


@pytest.mark.parametrize(
    "notes",
    [
        "Källa:\nSCB\n",
        "(a) Provisional\n",
        "\nSymbol legend:\nE,use with caution\nF,too unreliable to be published\n",
    ],
)
def test_footnotes_in_any_language_are_no_areas(saved, notes):
    with pytest.warns(fb.DataWarning, match="left out as footnotes"):
        assert_same_data(area_data(saved(f"{HEADER}\n{BODY}{notes}")), area_data())


def test_areas_whose_names_look_like_footnotes_are_kept(saved):
    table = edited(23, y="", se="").assign(area="Zone: " + TEXT["area"])[["area", "y", "se"]]
    assert len(area_data(saved(table), "y ~ 1").ids) == 24


def test_a_first_row_of_exclamation_marks_is_not_dropped_unseen(saved):
    table = edited(0, area="Ayr", y="!", se="!")[["area", "y", "se"]]
    with pytest.warns(fb.DataWarning, match="'Ayr'.*second header"):
        area_data(saved(table.assign(area=table["area"].replace(r"^0", "W", regex=True))), "y ~ 1")


def test_a_repeated_header_is_named(saved):
    with pytest.raises(fb.DataError, match="repeats the header"):
        area_data(saved(f"{HEADER}\n{BODY}{HEADER}\n{BODY.replace('010', '020')}"))


def test_a_row_that_numbers_the_columns_is_no_area(saved):
    with pytest.warns(fb.DataWarning, match="Row 2 numbers the columns"):
        assert_same_data(area_data(saved(f"{HEADER}\nA,1,2,3,4,5\n{BODY}")), area_data())


def test_a_name_under_two_headings_must_be_given_with_its_heading(saved):
    wide = pd.concat([TABLE[["area", "y", "se"]], districts(seed=1)[["y", "se"]]], axis=1)
    path = saved(f"area,2021,,2022,\n,Rate,SE,Rate,SE\n{wide.to_csv(index=False, header=False)}")
    with pytest.raises(fb.DataError, match="'2021 Rate', '2021 SE', '2022 Rate'"):
        area_data(path, "Rate ~ 1", se="SE")
    data = area_data(path, "`2022 Rate` ~ 1", se="2022 SE")
    assert_same_data(data, area_data(districts(seed=1), "y ~ 1"))
    assert data.reading.header == (1, 2)


def test_a_cell_too_many_in_each_row_is_no_row_name(saved):
    rows = [f"{i},{40 + i},{200 + i},9" for i in range(1, 12)]
    with pytest.raises(fb.DataError, match="more cells"):
        area_data(saved("\n".join(["area,y,se", *rows])), "y ~ 1")


LOW, HIGH = TABLE["y"] - Z * TABLE["se"], TABLE["y"] + Z * TABLE["se"]
LIMITS = {"lower": "a", "upper": "b", "ci_level": 0.95}
ERRORS = {
    "round brackets": ({"se": "(" + TEXT["se"] + ")"}, {}),
    "square brackets": ({"se": "[" + TEXT["se"] + "]"}, {}),
    "in one cell": ({"y": TEXT["y"] + " (" + TEXT["se"] + ")"}, {"se": "y"}),
    "plus or minus": ({"y": TEXT["y"] + " ± " + TEXT["se"]}, {"se": "y"}),
    "a CV": ({"a": 100 * TABLE["se"] / TABLE["y"]}, {"cv_percent": "a"}),
    "limits": ({"a": LOW, "b": HIGH}, LIMITS),
    "limits in the estimate's cell": (
        {"y": list(map("{} ({}-{})".format, TABLE["y"], LOW, HIGH))},
        LIMITS | {"lower": "y", "upper": "y"},
    ),
    "half a bracket each": ({"a": LOW.map("({}".format), "b": HIGH.map("{})".format)}, LIMITS),
    **{
        form: ({"a": list(map(form.format, LOW, HIGH))}, LIMITS | {"upper": "a"})
        for form in ("({}, {})", "{}-{}", "{} – {}", "[{}; {}]", "{} to {}")
    },
}


@pytest.mark.parametrize("form", ERRORS)
def test_a_form_of_errors_gives_the_same_data(saved, form):
    columns, options = ERRORS[form]
    data = area_data(saved(TEXT.assign(**columns)), **options)
    assert_same_data(data, area_data())
    assert data.reading.columns["missing"].sum() == 0


@pytest.mark.parametrize(
    ("transform", "forth", "back"), [("log", np.log, np.exp), ("logit", logit, expit)]
)
def test_limits_that_are_symmetric_on_the_models_scale_give_its_errors(transform, forth, back):
    y, se = TABLE["y"] / 100, TABLE["se"] / 1.2
    table = TABLE.assign(y=y, a=back(forth(y) - Z * se), b=back(forth(y) + Z * se))
    np.testing.assert_allclose(area_data(table, transform=transform, **LIMITS).D, se**2)
    with pytest.warns(fb.DataWarning, match="far from evenly"):
        area_data(table, **LIMITS)
    even = TABLE.assign(y=y, se=TABLE["se"] / 100, a=LOW / 100, b=HIGH / 100)
    assert_same_data(*(area_data(even, transform=transform, **x) for x in (LIMITS, {})))


def test_a_limit_that_was_cut_off_at_zero_is_not_used():
    table = edited(0, TABLE.assign(a=LOW, b=HIGH), y=1.0, a=0.0, b=1 + 2 * Z)
    assert area_data(table, **LIMITS).D[0] == pytest.approx(4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (LIMITS | {"lower": "b", "upper": "a"}, "do not enclose"),
        (LIMITS | {"ci_level": None}, "go together"),
        (LIMITS | {"ci_level": 95}, "fraction"),
        (LIMITS | {"upper": "a"}, "no pairs"),
        (LIMITS | {"upper": "gap"}, "'gap' has no confidence limit for area '01001'"),
        (LIMITS | {"se": "se"}, "exactly one"),
        ({"where": "n > 3"}, "must map"),
        ({"where": {"region": "East"}}, "no row has it. The values are 'Nörd', 'Süd', 'West'"),
        ({"where": {"year": 1}}, "no column 'year'"),
        ({"missing": [[1]]}, "missing takes"),
        ({"percent": "yes"}, "True or False"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(fb.DataError, match=message):
        area_data(TABLE.assign(a=LOW, b=HIGH, gap=HIGH.mask(HIGH.index == 0)), **options)


@pytest.mark.parametrize(
    ("kind", "other", "names"),
    [
        ("se", "coefficients", ["CV", "cv_pct", "RSE (%)", "Relative Standard Error", "CoefVar"]),
        ("se", "margins", ["MOE", "moe90", "Margin of Error", "B17001_002M", "95% CI", "MoE"]),
        ("se", "variances", ["vi", "Variance", "var.dir"]),
        ("variance", "standard", ["sei", "StdErr", "se.api00", "Std. Error", "SD", "SE_2022"]),
        ("moe", "standard", ["SE", "standardError"]),
        (
            "moe",
            "confidence",
            ["UCL", "ci_u", "Upper CI 95.0 limit", "LowerCI", "conf.high", "L95"],
        ),
        ("cv_percent", "standard", ["se"]),
    ],
)
def test_a_name_that_says_another_kind_of_error_is_doubted(kind, other, names):
    for name in names:
        options = {kind: name} | ({"moe_level": 0.9} if kind == "moe" else {})
        with pytest.warns(fb.DataWarning, match=f"may hold {other}.*its name says so"):
            area_data(TABLE.assign(**{name: TABLE["se"] + (kind == "cv_percent")}), **options)


@pytest.mark.parametrize("name", ["D_low_income", "se2", "upper_secondary", "service", "var_cv"])
def test_other_names_are_not_doubted(name):
    assert_same_data(
        area_data(TABLE.assign(**{name: TABLE["se"] ** 2}), variance=name), area_data()
    )


def test_a_limit_under_any_name_and_a_cv_as_a_fraction_are_doubted():
    with pytest.warns(fb.DataWarning, match="may hold confidence limits"):
        area_data(TABLE.assign(b=HIGH), moe="b", moe_level=0.95)
    with pytest.warns(fb.DataWarning, match="If they are fractions"):
        area_data(TABLE.assign(a=TABLE["se"] / TABLE["y"]), cv_percent="a")


def test_variances_of_shares_are_not_taken_for_impossibly_small_errors():
    shares = TABLE.assign(y=TABLE["y"] / 100, D=0.002 / np.sqrt(TABLE["n"]))
    area_data(shares, variance="D", n="n")


def test_a_name_that_says_another_level_is_doubted():
    with pytest.warns(fb.DataWarning, match=r"give moe_level=0\.9\."):
        area_data(TABLE.assign(moe90=TABLE["se"]), moe="moe90", moe_level=0.95)
    table = TABLE.assign(**{"a": LOW, "Upper CI 99.8": HIGH})
    area_data(table, lower="a", upper="Upper CI 99.8", ci_level=0.998)
    with pytest.warns(fb.DataWarning, match=r"give ci_level=0\.998"):
        area_data(table, lower="a", upper="Upper CI 99.8", ci_level=0.95)


def summed(table, name):
    """Return the row of an area that is made of all those of `table`."""
    shares = table["n"] / table["n"].sum()
    se = np.sqrt(shares**2 @ table["se"] ** 2)
    return table.iloc[:1].assign(area=name, y=shares @ table["y"], se=se, n=table["n"].sum())


@pytest.mark.parametrize(
    ("part", "whole"),
    [
        ("{}{:03}", "{}000"),
        ("{}{:03}", "{}"),
        ("DE{}{:x}", "DE{}"),
        ("0500000US{}{:03}", "0400000US{}"),
    ],
)
def test_states_among_their_counties_are_doubted(part, whole):
    pieces = []
    for state in range(11, 15):
        own = districts(7, state).assign(area=[part.format(state, 2 * i + 1) for i in range(7)])
        pieces += [summed(own, whole.format(state)), own]
    with pytest.warns(fb.DataWarning, match="sums of its other rows") as caught:
        area_data(pd.concat(pieces))
    assert all(repr(whole.format(state)) in str(caught[0].message) for state in range(11, 15))
    area_data(pd.concat(pieces[1::2]))


def regions(names, parts, seed=0):
    """Return the rows of four regions, and the tables of their districts."""
    own = [districts(12, seed + k) for k in range(4)]
    own = [x.assign(area=[parts.format(12 * k + i) for i in range(12)]) for k, x in enumerate(own)]
    return [summed(table, name) for table, name in zip(own, names, strict=True)], own


@pytest.mark.parametrize("step", [1, -1], ids=["above", "below"])
def test_regions_are_doubted_beside_their_districts(step):
    sums, own = regions(["North", "South", "East", "West"], "Town {}")
    with pytest.warns(fb.DataWarning, match=r"sums.*areas 'North', 'South', 'East', 'West'\."):
        area_data(pd.concat([x for pair in zip(sums, own, strict=True) for x in pair[::step]]))
    area_data(pd.concat(own))


@pytest.mark.parametrize(
    ("whole", "part"),
    [("E1200000{}", "E060000{:02}"), ("R{}", "Town {}"), ("Zone {}", "..Town {}")],
)
def test_regions_are_doubted_by_the_look_of_their_ids(whole, part):
    sums, own = regions(names := [whole.format(k) for k in range(4)], part)
    with pytest.warns(fb.DataWarning, match=f"sums.*{str(names)[1:-1]}"):
        area_data(pd.concat([*own[:2], *sums, *own[2:]]))


@pytest.mark.parametrize(
    ("name", "place"), [("England", 0), ("Cymru", 24), ("Statewide", 9), ("US", 9), ("Average", 9)]
)
def test_the_nation_is_doubted_by_its_place_or_its_name(name, place):
    table = pd.concat([TABLE[:place], summed(TABLE, name), TABLE[place:]])
    with pytest.warns(fb.DataWarning, match=f"area '{name}'"):
        area_data(table)


@pytest.mark.parametrize("cells", [{"area": "59"}, {"area": "01100", "region": "US"}], ids=str)
def test_a_nation_far_from_the_counties_of_one_state_is_doubted(cells):
    nation = summed(TABLE, "").assign(y=30, **cells)
    with pytest.warns(fb.DataWarning, match=f"sums of its other rows.*'{cells['area']}'"):
        area_data(pd.concat([TABLE[:9], nation, TABLE[9:]]), "y ~ x")


def test_a_state_in_the_middle_is_doubted_by_its_sum_or_its_lack_of_a_word():
    table = pd.concat([TABLE[:9], summed(TABLE, "01100"), TABLE[9:]])
    named = table.assign(area=(table["area"] + " County").replace("01100 County", "Ohio"), n=50)
    for source in (table, named):
        with pytest.warns(fb.DataWarning, match="sums of its other rows.*'(01100|Ohio)'"):
            area_data(source)
    area_data(table.assign(n=50))


def test_a_state_is_doubted_by_a_column_of_levels():
    table = edited(9, TABLE.assign(**{"Area type": "County"}), **{"Area type": "State"})
    with pytest.warns(fb.DataWarning, match="sums of its other rows.*'01019'"):
        area_data(table)
    assert len(area_data(table, where={"area type": "County"}).ids) == 23


@pytest.mark.slow
def test_ids_that_count_the_rows_are_seldom_taken_for_sums():
    rng, alarms = np.random.default_rng(0), 0
    for m in rng.integers(10, 130, 100):
        se = rng.lognormal(0, 0.5, m)
        table = pd.DataFrame({"area": np.arange(m) + 1, "y": rng.normal(9, 1 + se), "se": se})
        with warnings.catch_warnings(record=True, action="always") as caught:
            area_data(table, "y ~ 1")
        alarms += any("sums" in str(each.message) for each in caught)
    assert alarms <= 3


LONG = pd.concat(
    [
        districts(seed=int(year != 2022 or sex != "All")).assign(year=year, sex=sex)
        for year in (2021, 2022)
        for sex in ("Men", "All")
    ]
)


@pytest.mark.parametrize(
    "where", [{"year": 2022, "sex": "All"}, {"Year": "2022.0", "sex": ["all"]}], ids=str
)
def test_where_keeps_some_rows_of_a_long_table(saved, where):
    for source in (LONG, saved(LONG)):
        data = area_data(source, where=where)
        assert_same_data(data, area_data())
        assert data.reading.left_out["count"].tolist() == [48, 24]
    again = {name: eval(code) for name, code in data.keywords().items()}
    assert_same_data(fb.AreaData(source, data.formula, **again), data)


@pytest.mark.parametrize("cell", ["2022*", "2022 (p)", ""])
def test_where_names_a_row_that_it_may_have_missed(saved, cell):
    table = pd.concat([TEXT.assign(year="2021"), edited(5, TEXT.assign(year="2022"), year=cell)])
    with pytest.warns(fb.DataWarning, match="left out 1 row.*'year'.*first row 31"):
        area_data(saved(table), where={"year": 2022})
    area_data(saved(table), where={"year": 2021})


def test_measures_in_rows_are_told_from_missing_columns(saved):
    with pytest.raises(fb.DataError, match=r"'se': that is a value of column 'variable'.*pivot"):
        area_data(saved(TABLE.melt("area")), "value ~ 1")


def test_days_that_a_spreadsheet_counts_are_doubted_as_periods():
    def panel(days):
        return area_data(pd.concat([TABLE.assign(day=day) for day in days]), "y ~ 1", time="day")

    panel(["2019/03/07", "2020/04/06", "2021/05/05"])
    with pytest.warns(fb.DataWarning, match="numbers for dates"):
        panel([43466, 43831, 44197])


def test_long_codes_beside_the_ids_keep_their_digits(saved):
    codes = [str(10**17 + i) for i in range(24)]
    assert area_data(saved(TEXT.assign(code=codes))).frame["code"].tolist() == codes


def test_repeated_ids_suggest_where(saved):
    with pytest.raises(fb.DataError, match=r"where={'year': '2022', 'sex': 'All'}"):
        area_data(saved(LONG))


def test_the_account_is_shown_saved_and_printed(saved, tmp_path, capsys):
    table = edited(3, LONG.reset_index(drop=True).astype(str), y="-9", se="<b>")
    path = saved(f"Table 1\n{table.to_csv(index=False)}Source: made up\n")
    data = area_data(path, where={"year": 2021, "sex": "Men"}, missing=[-9, "<b>"])
    account = data.reading
    assert (account.source, account.header) == ("table.csv", (2,))
    assert account.left_out["rows"].tolist() == ["1", "99", "51-98", "27-50"]
    kinds = ["ids", "numbers", "numbers", "numbers", "3 categories", "numbers", "numbers", "text"]
    assert account.columns["read_as"].tolist() == kinds
    assert "In y: 1 cell taken as missing ('-9')" in account.brief()
    assert "<b>" not in account._repr_html_()
    fit = fb.fit(data, "reml")
    assert repr(fb.load(fit.save(tmp_path / "fit")).data) == repr(data)

    words = f"diagnose {path} --area area --se se --where year=2021 --where sex=Men --missing -9"
    main([*words.split(), "--missing", "<b>", "--formula", data.formula])
    assert " ".join(capsys.readouterr().out.split()).startswith(account.brief())


def records(towns):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"town": towns, "y": rng.normal(size=len(towns))})


@pytest.mark.parametrize("typo", ["são pedro", "São  Pedro", "São Pedro."])
def test_an_id_in_another_case_or_spacing_is_refused(saved, typo):
    path = saved(records(["São Pedro"] * 5 + [typo] + ["Linz"] * 5))
    with pytest.raises(fb.DataError, match=r"'São Pedro' and .*row 7"):
        fb.UnitData(path, "y ~ 1", area="town")


@pytest.mark.parametrize(
    ("usual", "typo"),
    [
        *(("São Pedro", "Sao Pedro"), ("Gullane End", "Gullane-End"), ("01001", "1001")),
        *(("Aldermoor", x) for x in ("Aldermor", "Aldremoor", "Aldermoore", "Alder moor")),
        *(("Eskby", "Eskbyy"), ("Birchen", "Birchan")),
    ],
)
def test_an_id_that_is_nearly_another_is_doubted(saved, usual, typo):
    with pytest.warns(fb.DataWarning, match=f"'{usual}' and '{typo}'"):
        fb.UnitData(saved(records([usual] * 5 + [typo] + ["Linz"] * 5)), "y ~ 1", area="town")


@pytest.mark.parametrize(
    ("usual", "typo"),
    [("Ashe County", x) for x in ("Ahse County", "Ashe", "Ashe Co.")] + [("37001", "37O01")],
)
def test_a_lone_id_that_breaks_the_pattern_is_doubted(saved, usual, typo):
    others = [f"{x} County" for x in ("Bay", "Cook", "Dare", "Erie", "Hyde")]
    others = [str(48113 + 2 * i) for i in range(5)] if usual.isdecimal() else others
    with pytest.warns(fb.DataWarning, match=f"'{usual}' and '{typo}'"):
        fb.UnitData(saved(records([usual, *others] * 4 + [typo])), "y ~ 1", area="town")


@pytest.mark.parametrize(
    "pair",
    [
        ("Zone A", "Zone B"),
        ("East Ham", "West Ham"),
        ("District 11", "District 1"),
        ("a", "A"),
        ("1.1", "11"),
    ],
)
def test_ids_that_differ_on_purpose_are_not_doubted(saved, pair):
    path = saved(records([pair[0]] * 5 + [pair[1]] + ["Linz"] * 5))
    assert len(fb.UnitData(path, "y ~ 1", area="town").ids) == 3


NAMES = ["Nairobi", "Tana River", "Taita Taveta", "Kirinyaga", "Skipton", "Na Hang"]


@pytest.mark.parametrize(
    "typos", [["Nairobi\nsee note 4"], ["Tana Rvr"], ["Taveta Taita"], ["Kirinjagga"] * 3], ids=str
)
def test_a_far_rarer_id_that_resembles_another_is_doubted(typos):
    with pytest.warns(fb.DataWarning, match=f"and '{typos[0][:7]}"):
        check_spelling(read_table(records(NAMES * 25 + typos), key="town"))
    check_spelling(read_table(records(NAMES * 25 + ["Lamu"]), key="town"))


@pytest.mark.parametrize(
    ("usual", "small"),
    [
        ("Steyr (Stadt)", "Rust (Stadt)"),
        ("North Pokot", "South Pokot"),
        ("Lee County", "Polk County"),
    ],
)
def test_a_shared_word_makes_no_misspelling_of_a_small_area(usual, small):
    check_spelling(read_table(records([*NAMES, usual] * 25 + [small] * 4), key="town"))


@pytest.mark.parametrize("odd", ["NA", ".", "Unknown", "Not stated", -9, 999])
def test_an_id_that_stands_for_none_is_doubted(saved, odd):
    towns = NAMES if isinstance(odd, str) else list(range(1, 11))
    with pytest.warns(fb.DataWarning, match=f"id '{odd}', which counts as an area"):
        check_spelling(read_table(saved(records([*towns, odd] * 5)), key="town"))
    check_spelling(read_table(saved(records(["MI", "NA", "RM", "DK"] * 5)), key="town"))


def test_a_misspelt_id_of_a_panel_is_told_from_a_like_name():
    names = ["Sud-Est", "Sud Est", "Aldermoor", "Birchen"]
    panel = TABLE[:8].assign(area=names * 2, year=np.repeat([1, 2], 4))
    area_data(panel, "y ~ 1", time="year")
    with pytest.warns(fb.DataWarning, match="'Aldermor'"):
        area_data(edited(6, panel, area="Aldermor"), "y ~ 1", time="year")


@pytest.mark.parametrize(
    "words", [("TRUE", "FALSE"), ("True", "False"), ("T", "F"), ("WAHR", "FALSCH")]
)
def test_a_logical_response_is_one_and_zero(saved, words):
    table = records(np.resize(["a", "b", "c"], 30))
    path = saved(table.assign(low=np.where(table["y"] < 0, *words)))
    np.testing.assert_array_equal(fb.UnitData(path, "low ~ 1", area="town").y, table["y"] < 0)


def test_no_answer_among_answers_that_are_compared_is_doubted():
    table = records(np.resize(["a", "b"], 30)).assign(poor=np.resize(["Yes", "No", "Refused"], 30))
    with pytest.warns(fb.DataWarning, match="'Refused'.*other than 'Yes'"):
        fb.UnitData(table, "I(poor == 'Yes') ~ 1", area="town")


def test_the_names_of_an_edge_lists_columns_give_its_direction(saved):
    ids = TABLE["area"].to_numpy()
    edges = pd.DataFrame({"from": [*ids[:-1], *ids[1:]], "to": [*ids[1:], *ids[:-1]]})
    edges["weight"] = np.repeat([1.0, 2.0], 23)
    for table in (edges, edges[["to", "weight", "from"]]):
        weights = read_neighbours(saved(table), pd.Index(ids)).toarray()
        np.testing.assert_array_equal(weights, np.eye(24, k=1) + 2 * np.eye(24, k=-1))
    chain = read_neighbours(saved(edges[:23].assign(remark="checked")), pd.Index(ids))
    np.testing.assert_array_equal(chain.toarray(), np.eye(24, k=1) + np.eye(24, k=-1))


def test_where_selects_from_the_population_too():
    sample = records(np.resize(["a", "b", "c"], 30)).assign(year=np.repeat([1, 2], 15))
    towns = pd.DataFrame({"town": [*"abc"] * 2, "year": np.repeat([1, 2], 3), "N": range(50, 56)})
    for population in (towns, towns[3:].assign(year=0), towns[3:].drop(columns="year")):
        options = {"population": population, "size": "N", "where": {"year": 2}}
        data = fb.UnitData(sample, "y ~ 1", area="town", **options)
        assert (data.y.tolist(), data.N.tolist()) == (sample["y"][15:].tolist(), [53, 54, 55])


@pytest.mark.slow
def test_no_column_of_a_real_table_raises_a_doubt():
    for path in shared_path("data").glob("*.csv*"):
        table = read_table(path)
        for name in table.cells:
            if (table.raw(name) != "").all() and not table.raw(name).isin(["NA", "-999"]).any():
                read_covariate(table, name, {"either"})
        for key in {"area", "cname", "cnum"} & set(table.cells):
            if not (table.has("time") or (keyed := replace(table, key=key)).ids.is_unique):
                check_spelling(keyed)
        if table.has("y") and table.has("D"):
            fb.AreaData(
                path, "y ~ 1", area="area", variance="D", time="time" if table.has("time") else None
            )


def test_the_cities_of_virginia_are_no_sums_though_their_codes_end_in_zeros():
    path = shared_path("data", "us_counties_2022.csv")
    assert "51600" in area_data(path, "y ~ 1", where={"state": "VA"}).ids
