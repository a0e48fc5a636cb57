"""Methods as a user would write them, importable by worker processes."""

import os
import signal
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import fhbayes as fb
from fhbayes.studies.reproduction import NO_KNOWN_REASON, STANDARD_ERRORS, UNEXPECTED_GAP

UNEQUAL = [4, 4, 0.6, 0.6, 0.5, 0.5, 0.4, 0.4, 0.2, 0.2]
QUICK_BOOTSTRAP = fb.EBLUP("ar-ll", interval=fb.Bootstrap(100))


@dataclass(frozen=True)
class Jittered:
    """The direct estimate with noise from the method's stream. It fails where y[0] > `limit`."""

    limit: float = np.inf

    def fit(self, data, *, level, rng):
        if data.y[0] > self.limit:
            raise ArithmeticError("The first area is too large.")
        return fb.Fit(data, data.y + 0.1 * rng.standard_normal(len(data.y)), data.D, level=level)


class Mortal(Jittered):
    """Counts its fits, and at fit number `dies_at` kills its own process or is interrupted."""

    n_fits, dies_at, killed = 0, None, False

    def fit(self, data, *, level, rng):
        Mortal.n_fits += 1
        if Mortal.n_fits == Mortal.dies_at:
            if Mortal.killed:
                os.kill(os.getpid(), signal.SIGKILL)
            raise KeyboardInterrupt
        return super().fit(data, level=level, rng=rng)


def assert_identical(one, other):
    for by in (None, "group", "area", "effect"):
        for given in (None, "reml_zero"):
            tables = (study.summary(by, given=given) for study in (one, other))
            pd.testing.assert_frame_equal(*tables, check_exact=True)
    first, *_, last = one.methods
    differences = (study.difference(first, last, "group") for study in (one, other))
    pd.testing.assert_frame_equal(*differences, check_exact=True)
    pd.testing.assert_frame_equal(one.failures, other.failures)


def assert_within_error(row, measure, expected, *, rounding=0.0, widening=1.0):
    """`widening` allows for the Monte Carlo error of an expected value that was simulated too."""
    tolerance = 4 * widening * row[f"{measure}_mcse"] + rounding
    assert abs(row[measure] - expected) <= tolerance, (measure, row[measure], expected, tolerance)


def assert_as_expected(table):
    """Each cell of a reproduction agrees, or has its known gap, but for what chance explains."""
    odd = table[table["reason"].isin([NO_KNOWN_REASON, UNEXPECTED_GAP])]
    chance = 2 * stats.norm.sf(STANDARD_ERRORS)
    assert len(odd) <= stats.binom.isf(1e-3, max(table["published"].count(), 1), chance), odd
