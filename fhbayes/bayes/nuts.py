"""Sample a PyMC model with nutpie's NUTS, check the chains, and try again if they fail."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fhbayes.arrays import Array, chunks
from fhbayes.bayes.loops import Bound, Mismatch, Program, Reference, UnsupportedGraph
from fhbayes.bayes.summary import ESS_PER_CHAIN, LATENT, RHAT_LIMIT, Chains, rhat_and_ess
from fhbayes.bayes.symbolic import graph_building, interpreted, pm, pt, pytensor
from fhbayes.errors import DataError
from fhbayes.progress import progress

ATTEMPTS = ((0.9, 200), (0.99, 600), (0.999, 1000), (0.9999, 1000))
"""The target acceptance rate and the number of tuning draws, as divergences call for more care."""

THINNINGS = (1, 3, 9)
"""How many draws are made for each one kept, as poor mixing calls for longer chains."""

ROUTE_VARIABLE = "FHBAYES_ROUTE"
"""The environment variable that, set to ``nutpie``, switches the fused loops off."""

_N_STARTS = 40
_STATISTICS = {"depth": "tree_depth", "logp": "lp"}


class Sampler:
    """A PyMC model, compiled once for all values and lengths of its `pm.Data`.

    It is sampled through the fused loops, which are checked against PyTensor in each run. If they
    cannot take the model, fail, or disagree, the run starts again with nutpie's own compiler,
    which takes up to a minute for each set of lengths.

    Parameters
    ----------
    model : pm.Model
    recorded : sequence of variables, optional
        By default the model's deterministics.
    n_checks : int
        The number of draws at which the loops are checked.
    slow_mixing : bool
        The model is known to need long chains, so that only a divergence calls for shorter steps.
    """

    def __init__(
        self,
        model: Any,
        recorded: Sequence[Any] | None = None,
        *,
        n_checks: int = 40,
        slow_mixing: bool = False,
    ) -> None:
        self._model, self._n_checks = model, n_checks
        self._sample = partial(_sample, slow_mixing=slow_mixing)
        self._recorded = model.deterministics if recorded is None else recorded
        self._loops: tuple[Program, Reference] | str | None = None
        self._by_nutpie: dict[tuple, Any] = {}

    def run(
        self,
        data: Mapping[str, ArrayLike],
        *,
        draws: int,
        chains: int,
        rng: np.random.Generator,
        start: Array | float = 0.0,
    ) -> Chains:
        """Sample for new `data`, from within 1 of `start` on the unconstrained scale."""
        if _chosen_route() == "nutpie":
            reason = f"{ROUTE_VARIABLE} is set to nutpie."
        elif not nutpie_takes_loops():
            reason = "The loops were not tested with this version of nutpie."
        elif isinstance(loops := self.loops(), str):
            reason = loops
        else:
            try:
                return self._run_loops(*loops, data, draws, chains, rng, start)
            except (DataError, MemoryError):
                raise
            except Exception as error:
                reason = _reason(error)
        model = self._compiled_by_nutpie(data)
        shapes = {x.name: model.shapes[x.name] for x in self._recorded}
        try:
            run = self._sample(partial(run_nutpie, model), shapes, draws, chains, rng)
        except RuntimeError as error:
            raise _refusal(error) from error
        run.diagnostics.update(route="nutpie", route_reason=reason)
        return run

    def loops(self) -> tuple[Program, Reference] | str:
        """Return the loops and what they are checked against, or the reason why there are none."""
        if self._loops is None:
            try:
                with graph_building():
                    self._loops = _compile_loops(self._model, self._recorded)
            except Exception as error:
                self._loops = _reason(error)
        return self._loops

    def _run_loops(
        self,
        program: Program,
        reference: Reference,
        data: Mapping[str, ArrayLike],
        draws: int,
        chains: int,
        rng: np.random.Generator,
        start: Array | float,
    ) -> Chains:
        bound = program.bind(data)
        ends = np.cumsum([math.prod(shape) for shape in bound.shapes.values()])

        def jittered(seed: int) -> Array:
            return start + np.random.default_rng(seed).uniform(-1, 1, bound.n_free)

        def sample(**settings: Any) -> tuple[dict[str, Array], ...]:
            try:
                columns, statistics = run_nutpie(model, store_unconstrained=True, **settings)
            except RuntimeError as error:
                # If PyTensor finds no place to start either, its compiler would only add a wait.
                starts = [jittered(seed) for seed in range(_N_STARTS)]
                reference.check(bound, starts)
                if any(np.isfinite(bound(point)[0]) for point in starts):
                    raise
                raise _refusal(error) from error
            points = statistics.pop("unconstrained_draw").reshape(-1, bound.n_free)
            logp = statistics["logp"].ravel()
            reference.check_draws(bound, points, logp, self._n_checks)
            undefined = ~np.isfinite(columns["recorded"]).all(axis=2).ravel()
            reference.check(bound, points[undefined][:1], recorded=True)
            if statistics["diverging"].any():
                reference.check_beyond(bound, points, logp, self._n_checks)
            parts = np.split(columns["recorded"], ends, 2)
            return dict(zip(bound.shapes, parts, strict=False)), statistics

        reference.check(bound, [start + np.zeros(bound.n_free)])
        model = nutpie_model(bound, jittered)
        run = self._sample(sample, bound.shapes, draws, chains, rng)
        run.diagnostics.update(route="loops")
        return run

    def _compiled_by_nutpie(self, data: Mapping[str, ArrayLike]) -> Any:
        # nutpie does not check swapped data, and may crash on them: swap equal shapes only.
        key = tuple((name, np.shape(value)) for name, value in sorted(data.items()))
        with graph_building("Compiling the model with numba, which may take a minute"):
            if key not in self._by_nutpie:
                pm.set_data(dict(data), self._model)
                self._by_nutpie[key] = _compile_with_nutpie(self._model)
        model = self._by_nutpie[key]
        for name, value in data.items():
            with suppress(KeyError):  # The model makes no use of these data.
                model = model.with_data(**{name: value})
        return model


@graph_building()
def first_point(
    model: Any, recorded: list[Any], rng: np.random.Generator
) -> tuple[Array, dict[str, tuple[int, ...]]]:
    """Return PyMC's initial point as one vector, and the recorded variables' shapes there."""
    with pytensor.config.change_flags(mode=interpreted()):
        point = model.initial_point(random_seed=int(rng.integers(2**31)))
    evaluate = pytensor.function(
        model.value_vars,
        model.replace_rvs_by_values(recorded),
        mode=interpreted(),
        on_unused_input="ignore",
    )
    start = [point[x.name] for x in model.value_vars]
    shapes = {x.name: value.shape for x, value in zip(recorded, evaluate(*start), strict=True)}
    return np.concatenate([np.ravel(x) for x in start]), shapes


def _compile_loops(model: Any, recorded: Sequence[Any]) -> tuple[Program, Reference]:
    logp = model.logp()
    gradient: Any = pt.grad(logp, model.value_vars, disconnected_inputs="ignore")
    # A slope that is not finite makes the density NaN, which nutpie takes as a divergence.
    guarded = pt.add(logp, *((0 * slope).sum() for slope in gradient))
    values = model.replace_rvs_by_values(recorded)
    named = {x.name: value for x, value in zip(recorded, values, strict=True)}
    return Program(model.value_vars, guarded, gradient, named), Reference(model, logp, values)


def _compile_with_nutpie(model: Any) -> Any:
    import nutpie

    # PyMC takes shared arrays without a name, but nutpie 0.16.8 does not.
    inputs = pytensor.graph.graph_inputs(
        [*model.basic_RVs, *model.deterministics, *model.potentials]
    )
    for number, x in enumerate(inputs):
        if isinstance(x, pt.sharedvar.TensorSharedVariable) and x.name is None:
            x.name = f"shared_{number}__"
    try:
        # The mode is that of the starting points; nutpie chooses its own for the density.
        with pytensor.config.change_flags(mode=interpreted()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Loop fusion failed")
            return nutpie.compile_pymc_model(model)
    except Exception as error:
        raise DataError(
            f"PyMC cannot compile the model and its gradient ({_first_line(error)}). "
            "Write it with operations that PyTensor can differentiate."
        ) from error


def _chosen_route() -> str:
    route = os.environ.get(ROUTE_VARIABLE, "").strip().lower() or "loops"
    if route not in ("loops", "nutpie"):
        raise DataError(
            f"The environment variable {ROUTE_VARIABLE} is {route!r}. Set it to 'nutpie' or "
            "'loops', or remove it."
        )
    return route


def _reason(error: Exception) -> str:
    """Say why the loops were given up."""
    if isinstance(error, UnsupportedGraph):
        return f"The loops do not cover {error}."
    if isinstance(error, Mismatch):
        return str(error)
    return f"The loops failed ({_first_line(error)})."


def _refusal(error: RuntimeError) -> DataError:
    return DataError(
        f"The model cannot be sampled for these data ({_first_line(error)}). "
        "Check that its density is finite, or choose other effects or priors."
    )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


def _sample(
    sample: Callable[..., tuple[dict[str, Array], ...]],
    shapes: Mapping[str, tuple[int, ...]],
    draws: int,
    chains: int,
    rng: np.random.Generator,
    slow_mixing: bool = False,
) -> Chains:
    """Call `sample` with ever safer settings for nutpie, until the chains pass their checks."""
    poor_mixing = care = 0
    for attempt, (_, tune) in enumerate(ATTEMPTS, start=1):
        thin, target_accept = THINNINGS[poor_mixing], ATTEMPTS[care][0]
        with progress("Sampling" if attempt == 1 else "Sampling again, with safer settings"):
            columns, statistics = sample(
                draws=draws * thin,
                tune=tune,
                chains=chains,
                cores=min(chains, os.cpu_count() or 1),
                seed=int(rng.integers(1, 2**63)),
                target_accept=target_accept,
            )
        kept = {name: columns[name][:, ::thin] for name in shapes}
        diagnostics, mixed = _judge(kept, int(statistics["diverging"].sum()))
        poor_mixing += not mixed
        care += diagnostics["divergences"] > 0 or not slow_mixing
        if diagnostics["converged"] or poor_mixing == len(THINNINGS):
            break
    stats = {_STATISTICS.get(name, name): x[:, ::thin, 0] for name, x in statistics.items()}
    stats["diverging"] = statistics["diverging"].reshape(chains, draws, thin).sum(axis=2) > 0
    flat = {name: array.reshape(chains * draws, *shapes[name]) for name, array in kept.items()}
    return Chains(flat, stats, diagnostics | {"attempts": attempt, "sampler": "nuts"})


def _judge(draws: dict[str, Array], divergences: int) -> tuple[dict[str, Any], bool]:
    """Return the diagnostics, and whether the chains mixed."""
    judged = [x for name, x in draws.items() if not name.startswith(LATENT)]
    series = np.moveaxis(np.concatenate(judged, axis=2), 2, 0)
    # A recorded value may be a constant, such as the mean of an area with no sampling error.
    moving = np.ptp(series, axis=(1, 2)) > 0
    series = series[moving] if moving.any() else series
    parts = chunks(len(series), series[0].size, 2**20)
    rhats, sizes = np.hstack([rhat_and_ess(series[part]) for part in parts])
    rhat, ess = min(float(rhats.max()), 1e6), float(sizes.min())
    checks = {
        f"R-hat {rhat:.3f}": rhat < RHAT_LIMIT,
        f"effective sample size {ess:.0f}": ess >= ESS_PER_CHAIN * series.shape[1],
    }
    failed = [name for name, passed in checks.items() if not passed]
    failed += [f"{divergences} divergence(s)"] if divergences else []
    notes = [f"not converged ({', '.join(failed)})"] if failed else []
    measures = {"rhat": rhat, "ess": ess, "divergences": divergences}
    return measures | {"converged": not failed, "notes": notes}, all(checks.values())


NUTPIE_TESTED = ((0, 16, 8), (0, 16, 11))
"""The first and last version of nutpie with which the loops were tested."""

_FILLED = {"compiled_logp_func", "compiled_expand_func", "initial_point_func", "user_data"}
_FILLED |= {"n_expanded", "shape_info", "_n_dim"}
_UNUSED = {"dims", "_coords", "_shapes", "shared_data", "shared_var_keys", "logp_func"}
_UNUSED |= {"expand_func", "reparameterized_names", "_transform_adapt_args"}


def nutpie_takes_loops() -> bool:
    """Say whether nutpie is a tested version, with the parts that `nutpie_model` fills in."""
    import nutpie

    release = re.fullmatch(r"(\d+)\.(\d+)\.(\d+)", nutpie.__version__)
    if not (release and NUTPIE_TESTED[0] <= tuple(map(int, release.groups())) <= NUTPIE_TESTED[1]):
        return False
    model = getattr(nutpie.compile_pymc, "CompiledPyMCModel", None)
    fields = set(getattr(model, "__dataclass_fields__", ()))
    return _FILLED <= fields <= _FILLED | _UNUSED


def nutpie_model(bound: Bound, start: Callable[[int], Array]) -> Any:
    """Present compiled loops to nutpie as it presents a PyMC model that numba compiled.

    All recorded variables travel as one vector, ``recorded``.
    """
    from nutpie.compile_pymc import CompiledPyMCModel

    n_recorded = bound.n_recorded
    fields: dict[str, Any] = dict.fromkeys(CompiledPyMCModel.__dataclass_fields__)
    fields.update(
        compiled_logp_func=SimpleNamespace(address=bound.address("density"), owner=bound),
        compiled_expand_func=SimpleNamespace(address=bound.address("expand")),
        initial_point_func=start,
        user_data=bound.context,
        n_expanded=n_recorded,
        shape_info=(["recorded"], [slice(0, n_recorded)], [(n_recorded,)]),
        _n_dim=bound.n_free,
    )
    return CompiledPyMCModel(**fields)


def run_nutpie(model: Any, *, draws: int, **settings: Any) -> tuple[dict[str, Array], ...]:
    """Sample, and return the variables and the sampler's statistics as arrays (chain, draw, k)."""
    import nutpie

    # In the background, because a blocking call turns Ctrl-C into a shortened trace.
    sampler = nutpie.sample(
        model, draws=draws, blocking=False, progress_bar=False, return_raw_trace=True, **settings
    )
    try:
        values, statistics = sampler.wait().get_arrow_trace()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    wanted = ["diverging", "energy", "depth", "n_steps", "step_size", "logp"]
    wanted += ["unconstrained_draw"] if settings.get("store_unconstrained") else []
    return _columns(values, values[0].column_names, draws), _columns(statistics, wanted, draws)


def _columns(chains: list[Any], names: list[str], draws: int) -> dict[str, Array]:
    import pyarrow

    def kept(chain: Any, name: str) -> Array:
        column = pyarrow.array(chain.column(name))[-draws:]
        flat = column.flatten() if hasattr(column, "flatten") else column
        return flat.to_numpy(zero_copy_only=False).reshape(draws, -1)

    return {name: np.stack([kept(chain, name) for chain in chains]) for name in names}
