"""What a scenario offers, the blocks of replicates that it draws, and running them on workers."""

from __future__ import annotations

import itertools
import warnings
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from fhbayes.arrays import Array
from fhbayes.data import Data
from fhbayes.errors import DataError
from fhbayes.results import Batch, Method, fit_batch
from fhbayes.streams import stream

SMALLEST_BLOCK, LARGEST_BLOCK, BLOCK_CELLS = 4, 256, 2**16

AREA_COLUMNS = ("truth", "estimate", "mse", "lower", "upper")
REPLICATE_COLUMNS = ("effect_variance", "bootstrap_zero_share", "reml_zero", "failed")


class _Drawn(NamedTuple):
    data: Data
    y: Array
    truth: Array


class Replicates(_Drawn):
    """Simulated data sets that share one design. They unpack as ``data, y, truth``.

    Attributes
    ----------
    data : AreaData or UnitData
        The design. Its own response plays no part.
    y : (n, len(data.y)) array
        One response a row, as `data.with_response` takes it.
    truth : (n, n_areas) array
        The area means that the methods should find.
    effects : (n, n_areas) array, optional
        The true effects over their standard deviations, for ``summary(by="effect")``.
    """

    effects: Array | None = None

    def __new__(cls, data: Data, y: Array, truth: Array, *, effects: Array | None = None) -> Self:
        if effects is not None and np.shape(effects) != np.shape(truth):
            raise DataError(
                f"effects has the shape {np.shape(effects)}, and truth {np.shape(truth)}. Give "
                "both a row for each replicate and a column for each area."
            )
        drawn = super().__new__(cls, data, y, truth)
        drawn.effects = None if effects is None else np.asarray(effects, dtype=float)
        return drawn


@runtime_checkable
class Simulable(Protocol):
    """Any object with these members is a scenario for `simulate`.

    A scenario may also have:

    ``reml_is_zero(batch) -> array of bool``
        Marks the rows of a `Batch` that ``summary(given="reml_zero")`` is about.
    ``ids``
        The areas' names, if not those of `data`.
    ``sample_varies``
        True if the areas' sample sizes, `data.n`, differ between replicates.
    ``stream_key``
        Text that names the scenario's random streams. By default, a digest of `settings`.
    """

    @property
    def data(self) -> Data:
        """A data object of the design. It gives the areas' ids, and says which are sampled."""
        ...

    @property
    def groups(self) -> Sequence[Any]:
        """The group of each area. A `pandas.Categorical` also sets the groups' order."""
        ...

    @property
    def effect_variance(self) -> float | None:
        """The true variance of the area effects, or None where there is no such thing."""
        ...

    def settings(self) -> Mapping[str, Any]:
        """Return all that decides the replicates: plain values, arrays, frames and families."""
        ...

    def draw(self, n_replicates: int, rng: np.random.Generator) -> Iterable[Replicates | DataError]:
        """Draw `n_replicates` in all: at once on a fixed design, else in several parts.

        A `DataError` among the parts is one replicate on which every method fails.
        """
        ...


def area_ids(scenario: Simulable) -> Any:
    """Return the names under which a study reports the areas."""
    return getattr(scenario, "ids", scenario.data.ids)


def sample_varies(scenario: Simulable) -> bool:
    """Tell whether an area may have a sample in some replicates, and none in others."""
    return getattr(scenario, "sample_varies", False)


def block_ranges(n_replicates: int, row_cells: int) -> Iterator[range]:
    """Cut the replicates into blocks. The last block may reach past `n_replicates`.

    Blocks start small, so that a short study of a slow method can be shared and saved, and grow,
    so that a long one pays little overhead. The cuts depend on the size of the design alone.

    Examples
    --------
    >>> [len(block) for block in block_ranges(40, 15)]
    [4, 4, 4, 4, 4, 5, 6, 7, 9]
    """
    largest = int(np.clip(BLOCK_CELLS // row_cells, 1, LARGEST_BLOCK))
    start = 0
    while start < n_replicates:
        size = min(max(SMALLEST_BLOCK, start // 4), largest)
        yield range(start, start + size)
        start += size


class Outcome(NamedTuple):
    """What one method made of some replicates.

    Attributes
    ----------
    areas : (n, len(AREA_COLUMNS), n_areas) array
    replicates : (n, len(REPLICATE_COLUMNS)) array
    reasons : Counter
        Why fits failed.
    parameters : dict
        An (n,) array for each further parameter that the method gives.
    sizes : (n, n_areas) array or None
        The areas' sample sizes, where they differ between replicates.
    effects : (n, n_areas) array or None
        The standardised true effects, where the scenario gives them.
    """

    areas: Array
    replicates: Array
    reasons: Counter[str]
    parameters: dict[str, Array]
    sizes: Array | None = None
    effects: Array | None = None

    @classmethod
    def lost(cls, n_areas: int, reason: str) -> Outcome:
        """Return one failed replicate, which gave no data to fit."""
        scalars = np.array([[1.0 if name == "failed" else np.nan for name in REPLICATE_COLUMNS]])
        areas = np.full((1, len(AREA_COLUMNS), n_areas), np.nan)
        return cls(areas, scalars, Counter([reason]), {}, effects=areas[:, 0])

    @classmethod
    def join(cls, parts: list[Outcome]) -> Outcome:
        """Put the outcomes of successive replicates together."""
        if len(parts) == 1:
            return parts[0]
        areas, replicates, reasons, given, sizes, effects = zip(*parts, strict=True)
        parameters = {
            name: np.concatenate(
                [part.parameters.get(name, np.full(len(part.areas), np.nan)) for part in parts]
            )
            for name in dict.fromkeys(itertools.chain(*given))
        }
        joined = np.concatenate(areas), np.concatenate(replicates)
        optional = (
            None if any(part is None for part in each) else np.concatenate(each)
            for each in (sizes, effects)
        )
        return cls(*joined, sum(reasons, Counter()), parameters, *optional)


@dataclass(frozen=True, eq=False)
class Task:
    """Some replicates of one scenario, and the methods that are to fit them.

    `n_replicates` says where each method's share of the whole study ends.
    """

    scenario: Simulable
    stream_key: str
    rows: range
    methods: Mapping[str, Method]
    n_replicates: Mapping[str, int]
    level: float
    seed: int

    def run(self) -> dict[str, Outcome]:
        """Draw the replicates, and fit every method that has not had its share yet."""
        parts: dict[str, list[Outcome]] = {}
        for first, drawn in self._draw():
            if isinstance(drawn, DataError):
                for label in self.methods:
                    if first < self.n_replicates[label]:
                        lost = Outcome.lost(len(self.scenario.data.ids), str(drawn))
                        parts.setdefault(label, []).append(self._sized(lost, np.nan))
                continue
            method_stream = partial(_method_stream, self.seed, self.stream_key, first)
            batch = Batch(drawn.data, drawn.y, method_stream)
            reml_zero = self._reml_zero(batch)
            batches = {len(batch.y): batch}
            for label, method in self.methods.items():
                if (n := min(self.n_replicates[label] - first, len(batch.y))) > 0:
                    share = batches.setdefault(n, replace(batch, y=batch.y[:n], cache={}))
                    outcome = _fit(method, share, drawn.truth[:n], reml_zero[:n], self.level)
                    if (unit := getattr(self.scenario, "unit", 1.0)) != 1:
                        units = [[unit ** (1 + (name == "mse"))] for name in AREA_COLUMNS]
                        outcome = outcome._replace(areas=outcome.areas * units)
                    if drawn.effects is not None:
                        outcome = outcome._replace(effects=drawn.effects[:n])
                    sizes = getattr(drawn.data, "n", None)
                    parts.setdefault(label, []).append(self._sized(outcome, sizes))
        return {label: Outcome.join(outcomes) for label, outcomes in parts.items()}

    def _sized(self, outcome: Outcome, n: Any) -> Outcome:
        if not sample_varies(self.scenario):
            return outcome
        return outcome._replace(sizes=np.zeros_like(outcome.areas[:, 0]) + n)

    def _draw(self) -> Iterator[tuple[int, Replicates | DataError]]:
        # The whole block is asked for even at the end of a study, so that a longer study begins
        # with the same replicates.
        first, stop = self.rows.start, min(self.rows.stop, max(self.n_replicates.values()))
        rng = stream(self.seed, self.stream_key, "data", first)
        for part in self.scenario.draw(len(self.rows), rng):
            if isinstance(part, DataError):
                yield first, part
                first += 1
            else:
                data, y, truth = part
                y, truth = y[: stop - first], truth[: stop - first]
                y.flags.writeable = False
                if (effects := getattr(part, "effects", None)) is not None:
                    effects = effects[: stop - first]
                yield first, Replicates(data, y, truth, effects=effects)
                first += len(y)
            if first == stop:
                return
        raise DataError(f"{type(self.scenario).__name__}.draw gave too few replicates.")

    def _reml_zero(self, batch: Batch) -> Array:
        unknown = np.full(len(batch.y), np.nan)
        if not hasattr(self.scenario, "reml_is_zero"):
            return unknown
        try:
            return self.scenario.reml_is_zero(batch)
        except DataError:  # The design rules REML out, but other methods may suit it.
            return unknown


def _method_stream(seed: int, key: str, first: int, row: int) -> np.random.Generator:
    return stream(seed, key, "method", first + row)


def _fit(method: Method, batch: Batch, truth: Array, reml_zero: Array, level: float) -> Outcome:
    n = len(truth)
    fit = fit_batch(method, batch, level=level)
    columns = (fit.estimate, fit.mse, fit.lower, fit.upper)
    if any(np.shape(column) != truth.shape for column in columns):
        raise DataError(
            f"{type(method).__name__}.fit_batch must return arrays of the shape {truth.shape}: "
            "a row a replicate and a column an area."
        )
    areas = np.stack((truth, *columns), axis=1)
    finite = np.isfinite(areas)
    finite[np.isnan(fit.mse).all(axis=1), AREA_COLUMNS.index("mse")] = True  # It gives no MSE.
    unusable = (~finite.all(axis=1) & batch.data.sampled).any(axis=1)
    failures = dict.fromkeys(np.flatnonzero(unusable).tolist(), "A result is not finite.")
    failures |= fit.failures
    failed = np.zeros(n, dtype=bool)
    failed[list(failures)] = True
    scalars = np.empty((n, len(REPLICATE_COLUMNS)))
    for j, values in enumerate((fit.effect_variance, fit.bootstrap_zero_share, reml_zero, failed)):
        scalars[:, j] = np.nan if values is None else values
    areas[failed, 1:] = scalars[failed, :2] = np.nan
    parameters = {name: np.where(failed, np.nan, each) for name, each in fit.parameters.items()}
    return Outcome(areas, scalars, Counter(failures.values()), parameters)


WAVE = 64
"""Blocks handed out at a time for each worker, which bounds the results that wait in memory."""


def check_workers(n_jobs: Any, client: Any) -> None:
    """Refuse a number of workers, or a client, that cannot be used."""
    if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0:
        raise DataError(f"n_jobs must be a number of workers, or -1 for all cores; got {n_jobs!r}.")
    if client is not None and not hasattr(client, "scheduler_info"):
        raise DataError(f"client must be a dask.distributed.Client; got {client!r}.")


def run_blocks(
    blocks: Iterator[Task], n_jobs: int, client: Any
) -> Generator[dict[str, Outcome], None, None]:
    """Yield the outcomes of `blocks` in their order, wherever they are run."""
    if n_jobs == 1 and client is None:
        yield from map(_run, blocks)
        return
    import joblib

    with joblib.parallel_config("dask", client=client) if client else nullcontext():
        n_workers = joblib.effective_n_jobs(-1 if client else n_jobs)
        parallel = joblib.Parallel(-1 if client else n_jobs, return_as="generator", max_nbytes=None)
    with parallel:
        while wave := list(itertools.islice(blocks, WAVE * max(n_workers, 1))):
            outcomes = parallel(joblib.delayed(_run)(block) for block in wave)
            try:
                for outcome in outcomes:  # noqa: UP028 (`yield from` would close it too early)
                    yield outcome
            finally:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # That an interrupt left tasks unfinished.
                    outcomes.close()


def _run(block: Task) -> dict[str, Outcome]:
    # A matrix product may round differently on another number of threads.
    with _thread_pools().limit(limits=1, user_api="blas"):
        return block.run()


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
