"""Time a peer's head count with its bootstrap MSE. This runs in the peers' environment.

Usage: python -m benchmarks.poverty_peers PEER SAMPLE.csv CENSUS.csv LINE N_RESAMPLES N_SIMULATIONS
"""

import contextlib
import io
import json
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

Work = Callable[[int], float]
"""One fit with so many resamples, which returns the mean of the areas' head counts."""


def svy_sae(sample: pd.DataFrame, census: pd.DataFrame, line: float, n_simulations: int) -> Work:
    import polars as pl
    from svy_sae.models import UnitLevel

    tables = [pl.DataFrame(table.to_dict("list")) for table in (sample, census)]

    def work(n_resamples: int) -> float:
        result = UnitLevel(tables[0]).ebp(
            "income",
            x=list(census.columns[1:]),
            area="area",
            pop_data=tables[1],
            transformation="log",
            indicators="Poverty Headcount",
            threshold=line,
            n_mc=n_simulations,
            n_reps=n_resamples,
            rstate=1,
        )
        return np.mean([each.pred for each in result.prediction])

    return work


def samplics(sample: pd.DataFrame, census: pd.DataFrame, line: float, n_simulations: int) -> Work:
    from samplics.sae import EbUnitModel
    from samplics.utils.types import FitMethod

    def poor(y: np.ndarray) -> np.ndarray:
        return (y < line).mean(axis=-1)

    census = census[census["area"].isin(sample["area"])]  # It predicts no other areas.
    X, own = (table[census.columns[1:]].to_numpy() for table in (census, sample))
    area = census["area"].to_numpy()

    def work(n_resamples: int) -> float:
        model = EbUnitModel(boxcox=0, constant=0)
        model.method = FitMethod.reml  # In 0.6, `fit` refuses the text that the class stores here.
        model.fit(sample["income"].to_numpy(), own, sample["area"].to_numpy())
        model.predict(X, area, poor, n_simulations, show_progress=False)
        model.bootstrap_mse(X, area, poor, n_resamples, show_progress=False)
        return np.mean(list(model.area_est.values()))

    return work


def main(peer: str, sample: str, census: str, line: str, *counts: str) -> None:
    warnings.simplefilter("ignore")
    n_resamples, n_simulations = map(int, counts)
    try:
        work = globals()[peer](pd.read_csv(sample), pd.read_csv(census), float(line), n_simulations)
    except ImportError:
        print("null")
        return
    with contextlib.redirect_stdout(io.StringIO()):
        work(n_resamples if peer == "svy_sae" else 2)  # JAX compiles anew for each size.
        start = time.process_time()
        mean = work(n_resamples)
    print(json.dumps({"seconds": time.process_time() - start, "mean": float(mean)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
