"""Check a study's arguments, and run it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

from fhbayes.bayes import Bayes
from fhbayes.comparison import Methods, resolve_methods
from fhbayes.comparison.presets import AreaLevel, resolve_method
from fhbayes.effects import Normal
from fhbayes.errors import DataError, RefusedWarning, check_count, check_level, warn
from fhbayes.limits import check_limit
from fhbayes.progress import progress
from fhbayes.registry import as_text, digest
from fhbayes.results import Method
from fhbayes.streams import Seed, root_seed
from fhbayes.studies.blocks import (
    Outcome,
    Simulable,
    Task,
    area_ids,
    block_ranges,
    check_workers,
    run_blocks,
)
from fhbayes.studies.checkpoint import Checkpoint, SavedProgress
from fhbayes.studies.scoring import MOST_RUNNING_SUMS, Score, Scoreboard, plain
from fhbayes.studies.study import Study

StudyMethods: TypeAlias = Methods | Callable[[Any], Methods]

MOST_REPLICATES = 10**9
MOST_KEPT_CELLS = 10**8
"""The most replicates × areas × methods that a study keeps on request: 5 GB."""


@dataclass(frozen=True, eq=False)
class StudyPlan:
    """The scenarios by label, each one's methods by label, and each method's replicates."""

    scenarios: dict[Any, Simulable]
    methods: dict[Any, dict[str, Method]]
    n_replicates: dict[str, int]
    level: float
    seed: int
    keep: bool

    @classmethod
    def of(
        cls,
        scenarios: Simulable | Mapping[Any, Simulable],
        methods: StudyMethods,
        n_replicates: int | Mapping[str, int],
        level: float,
        seed: int,
        keep: bool,
    ) -> Self:
        """Check the arguments of `simulate`."""
        named = _check_scenarios(scenarios)
        methods = list(methods) if isinstance(methods, Iterator) else methods
        resolved = {label: methods_for(methods, scenario) for label, scenario in named.items()}
        labels, *others = (list(by_label) for by_label in resolved.values())
        if any(other != labels for other in others):
            raise DataError("The methods must have the same labels in every scenario. Name them.")
        counts = _check_counts(n_replicates, labels)
        sums = len(labels) * max(len(scenario.data.ids) for scenario in named.values())
        remedy = "Run fewer methods at a time: with one seed they see the same replicates."
        check_limit(sums, MOST_RUNNING_SUMS, "There are {} pairs of area and method", remedy)
        cells = sum(counts.values()) * sum(len(scenario.data.ids) for scenario in named.values())
        remedy = "Use fewer replicates, or do not keep them."
        check_limit(cells if keep else 0, MOST_KEPT_CELLS, "The study would keep {} fits", remedy)
        return cls(named, resolved, counts, check_level(level), seed, bool(keep))

    @property
    def longest(self) -> int:
        """The number of replicates that are drawn in each scenario."""
        return max(self.n_replicates.values())

    def method_texts(self) -> dict[str, str]:
        """Return each method as text; where it varies with the scenario, each of its forms."""
        return {
            label: "; ".join(dict.fromkeys(as_text(each[label]) for each in self.methods.values()))
            for label in self.n_replicates
        }

    def identity(self) -> dict[str, str]:
        """Return a digest of each thing that a checkpoint must share with this study."""
        parts = {
            "scenarios": [
                (label, scenario.settings(), scenario.groups, area_ids(scenario))
                for label, scenario in self.scenarios.items()
            ],
            "methods": [list(methods.items()) for methods in self.methods.values()],
            "n_replicates": list(self.n_replicates.values()),
            "level": self.level,
            "rng": self.seed,
            "keep_replicates": self.keep,
        }
        return {name: digest(part) for name, part in parts.items()}

    def resuming(self, file: Checkpoint, saved: SavedProgress) -> Self:
        """Return the plan with the sampler that the checkpoint began with, or refuse the file.

        Release 0.1.0 ran NUTS wherever the effects were not normal. A study that it began goes on
        so, however often it is resumed.
        """
        methods = {
            scenario: {label: _under_nuts(method) for label, method in own.items()}
            for scenario, own in self.methods.items()
        }
        old = replace(self, methods=methods)
        if saved.version > 1 and old.identity() == saved.identity:
            return old
        file.check_owner(saved, self.identity())
        return old if saved.version == 1 else self

    def positions(self, done: int = 0) -> Iterator[tuple[Any, range]]:
        """Yield the label and the rows of each block after the first `done` replicates."""
        for s, (label, scenario) in enumerate(self.scenarios.items()):
            for rows in block_ranges(self.longest, len(scenario.data.y)):
                if s * self.longest + rows.start >= done:
                    yield label, rows

    def blocks(self, done: int = 0) -> Iterator[Task]:
        """Yield the work at each of the `positions`."""
        keys = {
            label: getattr(scenario, "stream_key", None) or digest(scenario.settings())
            for label, scenario in self.scenarios.items()
        }
        for label, rows in self.positions(done):
            scenario, methods = self.scenarios[label], self.methods[label]
            yield Task(
                scenario, keys[label], rows, methods, self.n_replicates, self.level, self.seed
            )


def _under_nuts(method: Method) -> Method:
    if isinstance(method, AreaLevel):
        inner = resolve_method(method.method)
        return method if (old := _under_nuts(inner)) is inner else replace(method, method=old)
    if isinstance(method, Bayes) and method.sampler is None and method.effects != Normal():
        return replace(method, sampler="nuts")
    return method


def methods_for(methods: Any, scenario: Simulable) -> dict[str, Method]:
    """Return the methods of one scenario, by label."""
    if callable(methods) and not hasattr(methods, "fit"):
        try:
            inspect.signature(methods).bind(scenario)
        except TypeError:
            raise DataError(
                "A function given as methods must take just the scenario. A method of your own "
                "is an object with fit(data, *, level, rng)."
            ) from None
        methods = methods(scenario)
    return resolve_methods(methods, scenario.data)


def _check_scenarios(scenarios: Any) -> dict[Any, Simulable]:
    given = scenarios if isinstance(scenarios, Mapping) else {"scenario": scenarios}
    if not given:
        raise DataError("No scenario was given. Give an fb.Scenario, or a mapping of them.")
    for scenario in given.values():
        if isinstance(scenario, type) or not isinstance(scenario, Simulable):
            raise DataError(
                "Expected an fb.Scenario, or a mapping from label to scenario, and got "
                f"{type(scenario).__name__}. Give several as {{label: scenario}}. To simulate on "
                "real data, use fb.audit(data)."
            )
    named = {plain(label): scenario for label, scenario in given.items()}
    if len(named) < len(given):
        raise DataError("Two scenarios have labels that read the same. Rename one.")
    return named


def _check_counts(n_replicates: Any, labels: list[str]) -> dict[str, int]:
    if not isinstance(n_replicates, Mapping):
        n_replicates = dict.fromkeys(labels, n_replicates)
    if set(n_replicates) != set(labels):
        raise DataError(
            f"n_replicates names {list(n_replicates)}, but the methods are {labels}. "
            "Give one number, or one for each method."
        )
    counts = {label: check_count(n_replicates[label], "n_replicates") for label in labels}
    check_limit(max(counts.values()), MOST_REPLICATES, "n_replicates is {}", "Use fewer.")
    return counts


def simulate(
    scenarios: Simulable | Mapping[Any, Simulable],
    methods: StudyMethods,
    *,
    n_replicates: int | Mapping[str, int] = 1000,
    level: float = 0.95,
    rng: Seed = None,
    n_jobs: int = 1,
    client: Any = None,
    checkpoint: str | Path | None = None,
    keep_replicates: bool = False,
) -> Study:
    """Draw data sets from each scenario, fit every method to each, and measure how they do.

    All methods see the same data sets. The numbers depend on `rng` and on each scenario and method
    itself: not on labels, order, workers, resuming or the other methods.

    Parameters
    ----------
    scenarios : Scenario or mapping
        One scenario, or a mapping from label to scenario such as `Scenario.grid` gives.
    methods : list, mapping or callable
        Names and methods, or a mapping from label to either. A function of the scenario that
        returns these lets a method know the truth, such as the family of the effects.
    n_replicates : int or mapping
        The data sets of each scenario. With a mapping from each method's label to a number, a slow
        method can stop after the first few.
    level : float
        The level of the intervals.
    rng : int or Generator, optional
    n_jobs : int
        The number of local processes; -1 takes every core.
    client : dask.distributed.Client, optional
        Run on this cluster instead.
    checkpoint : path, optional
        A file in which progress is saved as the study runs. The same call resumes from it.
    keep_replicates : bool
        Keep every fit's estimates, for `Study.replicates` and zip plots. Otherwise memory does not
        grow with `n_replicates`.

    Warns
    -----
    RefusedWarning
        If some fits failed. They are counted in `failures` and listed in `Study.failures`.
    FHBayesWarning
        If results are taken from the checkpoint. It says how many.

    Examples
    --------
    >>> import fhbayes as fb
    >>> scenario = fb.Scenario([1.0] * 15, effect_variance=0.2)
    >>> study = fb.simulate(scenario, ["direct", "reml", "pt"], n_replicates=2000, rng=1)
    >>> study.summary()[["method", "coverage", "length"]].round(2)
       method  coverage  length
    0  direct      0.95    3.92
    1    reml      0.99    2.59
    2      pt      0.80    1.72
    """
    check_workers(n_jobs, client)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    saved = None if file is None else file.read()
    seed = saved.seed if saved and rng is None else root_seed(rng)
    plan = StudyPlan.of(scenarios, methods, n_replicates, level, seed, keep_replicates)
    if file is not None and saved is not None:
        plan = plan.resuming(file, saved)
    state = _State(plan, file, saved)
    state.run(n_jobs, client)
    study = Study(plan.method_texts(), plan.n_replicates, plan.level, seed, tuple(state.scores))
    if message := study.describe_failures():
        warn(message, RefusedWarning)
    return study


class _State:
    """A study under way. Blocks are taken in one fixed order, so sums always round alike."""

    def __init__(
        self, plan: StudyPlan, file: Checkpoint | None, saved: SavedProgress | None
    ) -> None:
        self.plan, self.file = plan, file
        self.identity = {} if file is None else plan.identity()
        self.done = 0
        self.scores: list[Score] = []
        self.board: Scoreboard | None = None
        if saved is not None:
            self.done, self.scores = saved.done, saved.scores
            if self.done % plan.longest:
                self.board = self._new_board(list(plan.scenarios)[self.done // plan.longest])
                self.board.restore(self.scores.pop())

    def run(self, n_jobs: int, client: Any) -> None:
        plan, total = self.plan, self.plan.longest * len(self.plan.scenarios)
        if self.file is not None and self.done:
            warn(self.file.describe_reuse(self.done, total))
        if self.done == total:
            return
        results = run_blocks(plan.blocks(self.done), n_jobs, client)
        with progress("Simulating", total) as advance, closing(results):
            if self.done:  # Otherwise the first block, which may compile, would set the pace.
                advance(self.done)
            for label, rows in plan.positions(self.done):
                try:
                    outcomes = next(results)
                except BaseException:
                    self._save()
                    raise
                advance(self._take(label, rows, outcomes))
                if self.file is not None and (self.file.is_due or self.done == total):
                    self._save()

    def _take(self, label: Any, rows: range, outcomes: Mapping[str, Outcome]) -> int:
        self.board = self.board or self._new_board(label)
        self.board.add(rows.start, outcomes)
        taken = min(rows.stop, self.plan.longest) - rows.start
        self.done += taken
        if rows.stop >= self.plan.longest:
            self.scores.append(self.board.finish(label))
            self.board = None
        return taken

    def _new_board(self, label: Any) -> Scoreboard:
        plan = self.plan
        return Scoreboard(plan.scenarios[label], plan.n_replicates, plan.level, plan.keep)

    def _save(self) -> None:
        if self.file is not None and self.done:
            scores = self.scores + ([self.board.state()] if self.board else [])
            self.file.write(SavedProgress(self.plan.seed, self.identity, self.done, scores))
