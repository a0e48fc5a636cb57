"""One area or category that is spelt in two ways."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from fhbayes.arrays import Array
from fhbayes.errors import DataError, DataWarning, warn
from fhbayes.reading import Table
from fhbayes.reading.cells import MISSING_LABELS, as_text
from fhbayes.reading.codes import is_no_answer, suspect_codes

_MARKUP = re.compile(r"</?[a-z]+/?>|&nbsp;|\*\*|\x1b\[[\d;]*m")
_MOST_NAMES = 20_000


def plain_spelling(label: str) -> str:
    """Reduce a label to what tells it from others: not case, spacing, markup or a full stop."""
    plain = unicodedata.normalize("NFKC", _MARKUP.sub(" ", label)).casefold()
    return " ".join(plain.rstrip(".").split())


def check_spelling(table: Table) -> None:
    """Refuse, or doubt, an id that seems a misspelling of another, where areas have many rows.

    Ids that differ only in case or spacing are refused in a file. Others get a warning: those that
    differ in accents, punctuation or leading zeros, and a rare one that is one letter off.
    """
    ids = table.ids.get_level_values(0)
    if table.key is None:
        return
    codes, distinct = ids.factorize()
    if len(distinct) > _MOST_NAMES:
        return
    merged, names = as_text(pd.Series(distinct)).factorize()
    labels = [x for x in table.labels_of(table.key).values() if _names_no_area(x)]
    if vague := labels or _for_no_area(names):
        warn(
            f"Column {table.key!r} has the {'label' if labels else 'id'} {vague[0]!r}, which "
            "counts as an area. If it means that the area is not known, delete those rows, or keep "
            "the others with where (--where on a command).",
            DataWarning,
        )
    if ids.dtype.kind in "iuf":
        return
    codes = merged[codes]
    counts = np.bincount(codes)
    periods = None if table.time is None else table.ids.codes[1]
    for twins in _alike(names, counts, 3 if periods is None else 1):
        rare, usual = sorted(twins, key=lambda j: counts[j])
        same = plain_spelling(names[rare]) == plain_spelling(names[usual])
        few = counts[rare] <= max(2, counts[usual] / 4)
        if periods is not None:  # Two ids in one period are two areas.
            if np.isin(periods[codes == rare], periods[codes == usual]).any():
                continue
        elif not (same or few or _bare(names[rare]).isdecimal()):
            continue
        message = (
            f"Column {table.key!r} has the ids {names[usual]!r} and {names[rare]!r}, which differ "
            f"only in spelling: see {table.where(codes == rare)}. Each counts as an area. Spell "
            "them alike if they are one."
        )
        if same and few and table.from_file:
            raise DataError(message)
        warn(message, DataWarning)
        return


def _names_no_area(name: str) -> bool:
    # Skipton, Na Hang and DK-01 are places.
    return is_no_answer(
        re.sub(r"(?i)\w+skip|skip\w+|\b(?:na|niu|dk)\W+(?=\w)|\W(?:na|niu)$", "x", name)
    )


def _for_no_area(names: pd.Index) -> list[str]:
    """List the ids, such as "NA", "Unknown" or -9, that may stand for a missing one."""
    numbers = pd.to_numeric(names.astype(object), errors="coerce").to_numpy(float)
    if not np.isnan(numbers).any():
        lowest = numbers == numbers.min() if (numbers < 0).sum() == 1 else False
        return list(names[lowest | np.isin(numbers, suspect_codes(numbers))])
    # Among codes of two letters, NA is Namibia or Naples.
    lettered = Counter(len(name) for name in names if name.isalpha() and name.isupper())
    return [
        name
        for name in names
        if (name in (".", "?", "-", *MISSING_LABELS) or _names_no_area(name))
        and not (len(name) == 2 and lettered[2] > 2)
    ]


def _alike(names: pd.Index, counts: Array, usual_count: int) -> Iterator[tuple[int, int]]:
    """Yield the positions of pairs of names that may be one, the surest first."""
    bare, seen = list(map(_bare, names)), dict[str, int]()
    for j, name in enumerate(bare):
        if seen.setdefault(name, j) != j and (len(name) > 2 or name.isdecimal()):
            yield seen[name], j
    # Where few areas are rare, fewer names are alike by chance, and a slighter likeness counts.
    closely = (counts <= 2).sum() > max(2, len(counts) / 10)
    positions = np.flatnonzero(counts <= (1 if closely else 2)).tolist()
    rare = {x: j for j in positions for x in _shortened(bare[j], closely)}
    for j in np.flatnonzero(counts >= usual_count).tolist() if rare else ():
        yield from ((j, rare[x]) for x in _shortened(bare[j], closely) if rare.get(x, j) != j)
    if not closely and len(bare) > 5:
        yield from _out_of_pattern(names, bare, counts)
        yield from _far_rarer(bare, counts)


def _far_rarer(bare: list[str], counts: Array) -> Iterator[tuple[int, int]]:
    """Pair a name that has far fewer records than nearly all areas with one that resembles it."""
    for odd in np.flatnonzero(5 * counts <= np.sort(counts)[2]).tolist():
        longer = (j for j, name in enumerate(bare) if bare[odd].startswith(f"{name} "))
        yield from ((j, odd) for j in longer)
        words = [" ".join(sorted(name.split())) for name in bare]
        for names in (bare, words) if not re.search(r"\d|\b\w\b", bare[odd]) else ():
            others = {name: j for j, name in enumerate(names) if j != odd}
            close = difflib.get_close_matches(names[odd], others, 3, 0.73)
            yield from ((others[x], odd) for x in close if _rests_agree(x, names[odd]))


def _rests_agree(first: str, second: str) -> bool:
    """Tell if two names are alike without the words that they share, such as "County"."""
    ours, theirs = re.findall(r"\w+", first), re.findall(r"\w+", second)
    a, b = "".join(x for x in ours if x not in theirs), "".join(x for x in theirs if x not in ours)
    common = sum(block.size for block in difflib.SequenceMatcher(None, a, b).get_matching_blocks())
    return common >= 0.8 * min(len(a), len(b))


def _out_of_pattern(names: pd.Index, bare: list[str], counts: Array) -> Iterator[tuple[int, int]]:
    """Pair a lone id that lacks what all others share, a form of code or a last word, with one."""
    forms = [re.sub(r"\d", "0", name) for name in names]
    last_words = [name.rpartition(" ")[2] for name in bare]
    for traits in (forms, last_words):
        (usual, count), *_ = Counter(traits).most_common(1)
        if count != len(traits) - 1:
            continue
        odd = next(j for j, trait in enumerate(traits) if trait != usual)
        if traits is forms:
            others = names.delete(odd).tolist() if "000" in usual else []
            twins = list(map(names.get_loc, difflib.get_close_matches(names[odd], others, 1, 0.7)))
        else:
            stems = (name.removesuffix(usual) for name in bare)
            twins = [j for j, x in enumerate(stems) if j != odd and f"{bare[odd]} ".startswith(x)]
        yield from ((j, odd) for j in twins if counts[odd] == 1)


def _bare(name: str) -> str:
    if number := re.fullmatch(r"(-?)0*(\d+?)(?:\.0+)?", name):
        return number[1] + number[2]
    letters = unicodedata.normalize("NFKD", plain_spelling(name))
    letters = re.sub(r"[\u0300-\u036f'’]", "", letters)
    return " ".join(re.sub(r"(?<!\d)[-‐–—_.,;?*†]|[-‐–—_.,;?*†](?!\d)", " ", letters).split())


def _shortened(name: str, closely: bool) -> Iterator[str]:
    """Yield a name, and what is left if a letter is dropped: `closely`, from within a long word."""
    if len(name) > 2:
        yield name.replace(" ", "") if name.replace(" ", "").isalpha() else name
    # Roman numerals, and East and West, are one letter apart on purpose.
    pattern = rf"\b(?!(?:[ivx]+|east)\b)[^\W\d]{{{6 if closely else 4},30}}\b"
    for word in re.finditer(pattern, name[:100]):
        for j in range(word.start() + closely, word.end()):
            short = name[:j] + name[j + 1 :]
            yield short.replace(" ", "") if short.replace(" ", "").isalpha() else short
