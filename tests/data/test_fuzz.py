"""Seeded damage to every kind of input that we parse ourselves ends in data or in a DataError."""

import csv
import io
import json
import random
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import fhbayes as fb
from tests.districts import area_data, districts

pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.filterwarnings("ignore::fhbayes.FHBayesWarning"),
]

TABLE = districts(12).assign(lo=lambda t: t["y"] - t["se"], hi=lambda t: t["y"] + t["se"]).round(3)
IDS = TABLE["area"].tolist()
CELLS = [
    *("", " ", "*", "*****", "(X)", "<5", "12%", "0", "-9", "-666666666", "1e999", "1e-320", "inf"),
    *("NaN", "1,234", "1.234,5", "1 234", "(1.5)", "1.5 (0.2)", "1 (0-2)", "3-4", "± 2", "7 u"),
    *("7²", "٣", "１２", "9" * 400, "Total", "Note: x", "# x", "---", "TRUE", "=A1", '"', "a\nb"),
    *("\ufeff", "\x00", "é", "東京", "2020-01-01", "00", "01000", "Refused", "area", "y", "se"),
]
BYTES = [*(bytes([b]) for b in b',;\t |"\r\n\0#.-(%\xff\xe9'), b"\r\n", b'""', b"\xef\xbb\xbf"]
WORDS = [
    *("x", "n", "region", "y", "1", "0", "2", "-1", "`x`", "'West'", "C(", "I(", "log(", "poly("),
    *("as.factor(", "as.numeric(", "factor(", "(1|region)", "bs(", "raw=TRUE", "df=3", "scale("),
    *("**", "==", "%in%", *"+++-*:/^())),|~.$`'{}[]"),
]
OPTIONS = [
    *({}, {}, {"variance": "se"}, {"cv_percent": "n"}, {"se": "y"}, {"area": None}, {"area": ""}),
    {"lower": "lo", "upper": "hi", "ci_level": 0.95},
    {"lower": "lo", "upper": "hi", "ci_level": 0.9, "percent": True, "transform": "logit"},
    {"moe": "se", "moe_level": 0.9, "n": "n"},
    {"where": {"region": ["West", "Süd"]}, "missing": ["*", -9]},
    {"decimal": ","},
]


def rows_of(table, rng):
    """Return the rows of a table, with some cells and rows changed."""
    rows = [list(table), *table.to_numpy(object).tolist()]
    for _ in range(rng.randint(0, 3)):
        i, j, cell = rng.randrange(len(rows)), rng.randrange(table.shape[1]), rng.choice(CELLS)
        match rng.randrange(8):
            case 0:
                rows.insert(i, rng.choices(CELLS, k=rng.randint(0, table.shape[1] + 1)))
            case 1:
                rows.insert(i, list(rng.choice(rows)))
            case 2:
                rows = rng.choice([rows[: i + 1], rows[i:]])
            case 3:
                for row in rows[1:]:
                    row[j : j + 1] = [rng.choice([cell, f"{row[j:][:1] and row[j]}{cell}"])]
            case _:
                rows[i][j : j + 1] = [cell]
    return rows


def damaged(content, rng, most=2):
    for _ in range(rng.randint(0, most)):
        start = rng.randint(0, len(content))
        end = start + rng.choice([0, 0, 1, 1, 5, len(content)])
        content = content[:start] + rng.choice([b"", *BYTES]) + content[end:]
    return content


def text_file(table, rng, path):
    csv.writer(text := io.StringIO(), delimiter=rng.choice(",,,;\t| ")).writerows(
        rows_of(table, rng)
    )
    encoding = rng.choice(["utf-8"] * 5 + ["utf-16", "cp1252"])
    path.write_bytes(damaged(text.getvalue().encode(encoding, "replace"), rng))
    return path


def areas(rng, path):
    return area_data(text_file(TABLE, rng, path), "y ~ x + region", **rng.choice(OPTIONS))


def panel(rng, path):
    table = pd.concat([TABLE.assign(year=year) for year in (2020, 2021, 2022)])
    return area_data(text_file(table, rng, path), "y ~ x", time="year")


def records(rng, path):
    sample = text_file(pd.concat([TABLE[["area", "y", "x", "n"]]] * 3), rng, path)
    options = rng.choice([{}, {"weights": "n"}, {"population": TABLE, "size": "n"}])
    return fb.UnitData(sample, rng.choice(["y ~ x", "I(y > 11) ~ 1"]), area="area", **options)


def workbook(rng, path):
    book = openpyxl.Workbook()
    for row in rows_of(TABLE, rng):
        book.active.append([x.replace("\0", "") if isinstance(x, str) else x for x in row])
    book.save(whole := io.BytesIO())
    with zipfile.ZipFile(whole) as given, zipfile.ZipFile(path, "w") as copy:
        for name in given.namelist():
            copy.writestr(name, damaged(given.read(name), rng, int(rng.random() < 0.05)))
    return area_data(path, "y ~ x + region", **rng.choice(OPTIONS))


def formula(rng, path):
    text = "y ~ " + " ".join(rng.choices(WORDS, k=rng.randint(1, 6)))
    return area_data(TABLE, text + ")" * (text.count("(") - text.count(")")))


def edge_list(rng, path):
    edges = pd.DataFrame({"from": IDS[:-1], "to": IDS[1:], "weight": 0.5})
    square = pd.DataFrame(np.eye(12, k=1) + np.eye(12, k=-1), IDS, IDS).reset_index()
    table = rng.choice([edges, edges[["from", "to"]], square])
    return area_data(TABLE, "y ~ 1", neighbours=text_file(table, rng, path))


def gal(rng, path):
    text = "12\n" + "".join(f"{a} 2\n{IDS[i - 1]} {IDS[i - 11]}\n" for i, a in enumerate(IDS))
    (path := path.with_suffix(".gal")).write_bytes(damaged(text.encode(), rng, 3))
    return area_data(TABLE, "y ~ 1", neighbours=path)


def geojson(rng, path):
    def feature(i):
        ring = [[i, 0], [i + 1, 0], [i + 1, 1], [i, 1], [i, 0]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "id": i, "properties": {"id": IDS[i]}, "geometry": geometry}

    text = json.dumps({"type": "FeatureCollection", "features": list(map(feature, range(12)))})
    value = r'"\w+"|\b\d+\b|\[\d+, \d\]|\[\[\[.*?\]\]\]|\{"id": "\d+"\}'
    for _ in range(rng.randint(0, 3)):
        found = rng.choice(list(re.finditer(rng.choice(value.split("|")), text)))
        other = rng.choice(["null", "[]", "{}", '"x"', "1e999", "NaN", "true", "[[1]]", "7"])
        text = text[: found.start()] + other + text[found.end() :]
    (path := path.with_suffix(".geojson")).write_bytes(damaged(text.encode(), rng, 1))
    return area_data(TABLE, "y ~ 1", neighbours=path)


N_TRIALS = {areas: 50, formula: 600, workbook: 10} | dict.fromkeys(
    (panel, records, edge_list, gal, geojson), 25
)


def is_read(kind, seed, path):
    try:
        data = kind(random.Random(seed), path)
    except fb.DataError:
        return False
    assert repr(data)
    assert np.isfinite(data.design.X).all()
    assert not np.isinf(data.y).any()
    return True


@pytest.mark.slow
@pytest.mark.parametrize("kind", N_TRIALS, ids=lambda kind: kind.__name__)
def test_damaged_input_is_read_or_refused(kind, tmp_path):
    outcomes = {is_read(kind, seed, tmp_path / "input") for seed in range(N_TRIALS[kind])}
    assert outcomes == {True, False}
