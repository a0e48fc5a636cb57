"""The posterior of the area-level model by adaptive importance sampling, checked fit by fit.

With the effects integrated out, few parameters remain. Their proposal takes the weighted moments of
its own points, until the weights pass their checks. The caller turns to NUTS if they never do.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fhbayes import kernels
from fhbayes.arrays import Array, chunks
from fhbayes.bayes.pilot import RULE_TOLERANCE, RULES, rule_error
from fhbayes.bayes.proposal import Laws, Points, Proposal
from fhbayes.bayes.scaled import Scaled
from fhbayes.bayes.summary import ESS_PER_CHAIN, Chains, pareto_k, systematic
from fhbayes.effects import BuiltinFamily
from fhbayes.effects.mixtures import Rule
from fhbayes.results.intervals import implied_variance

LEAST_ESS = 400
PARETO_LIMIT = 0.7
MOST_PARAMETERS = 64
"""With more, the proposal's covariance takes too many points to learn."""
SAFE_RESIDUAL = 4.5
"""Within so many standard deviations, every rule integrates a symmetric family accurately."""

_ATTEMPTS = ((1.5, False), (2, False), (4, True), (8, True), (16, True))
"""The points for each effective draw that is asked for, and whether the tails are made heavier."""
_MOST_ROUNDS, _SETTLED = 30, 0.3
"""Small rounds adapt the proposal first, until this share of their points is effective."""
_AREA_CELLS = 2**18
"""The most draws of areas that one response holds at once."""


@dataclass(frozen=True, eq=False)
class Weighted:
    """One response's points and their weights, which sum to 1 and have passed their checks."""

    family: BuiltinFamily
    scaled: Scaled
    rule: Rule
    laws: Laws
    points: Points
    weights: Array
    ess: float
    pareto_k: float

    def resampled(self, chains: int, draws: int, rng: np.random.Generator) -> Chains:
        """Return equally weighted draws, in random order. Too few are flagged, as those of NUTS."""
        size = chains * draws
        chosen = rng.permutation(systematic(self.weights, size, rng))
        run = Chains.independent(self._draws(chosen))
        # A point that is drawn twice counts for less than two.
        ess = min(self.ess, size**2 / float((np.bincount(chosen) ** 2).sum()))
        run.diagnostics.update(ess=ess, sampler="importance", pareto_k=self.pareto_k)
        if ess < ESS_PER_CHAIN * chains:
            note = f"not converged (effective sample size {ess:.0f})"
            run.diagnostics.update(converged=False, notes=[note])
        return run

    def effect_variance(self, has_mean: bool) -> float:
        """Return the posterior mean of A, or else its median, in the units of the data."""
        A = (self.scaled.unit * self.points.sigma) ** 2
        if has_mean:
            return float(self.weights @ A)
        order = np.argsort(A)
        return float(A[order[np.searchsorted(np.cumsum(self.weights[order]), 0.5)]])

    def areas(self, y: Array, tail: float, rng: np.random.Generator) -> Array:
        """Return estimate, mse, lower and upper, (4, n_areas), in the units of the response `y`."""
        scaled, laws, n = self.scaled, self.laws, len(self.weights)
        (b, sigma, law, noise, _), sampled = self.points, scaled.design.sampled
        table, own = np.empty((4, len(y))), np.empty((4, len(scaled.y)))
        for part in chunks(len(scaled.y), n, _AREA_CELLS):
            if not len(errors := self.points.errors):
                errors = np.empty((part.stop - part.start, n))
                given = scaled.y[part], np.ascontiguousarray(scaled.X[part]), scaled.D[part]
                kernels.marginal_sums(laws.kind, laws.table, law, b, sigma, *given, noise, errors)
            own[:, part] = kernels.weighted_summary(errors, self.weights, tail)
        table[:, sampled] = np.where(scaled.D > 0, own, 0.0)
        if not sampled.all():
            shapes, new = {k: x[law] for k, x in laws.shapes.items()}, np.flatnonzero(~sampled)
            X, y = scaled.all_X[new], np.where(sampled, y, scaled.fitted)
            for part in chunks(len(new), n, _AREA_CELLS):
                theta = X[part] @ b + sigma * self.family.sample_at(shapes, (len(X[part]), n), rng)
                table[:, new[part]] = own = kernels.weighted_summary(theta, self.weights, tail)
                if not self.family.has_variance:
                    table[0, new[part]] = kernels.weighted_summary(theta, self.weights, 0.5)[2]
                    table[1, new[part]] = implied_variance(own[2], own[3], 1 - 2 * tail)
        located = y + scaled.unit * table
        located[1] = scaled.unit**2 * table[1]
        return located

    def rule_suffices(self, rng: np.random.Generator) -> bool:
        """Say whether the quadrature is accurate in the most extreme areas."""
        if not self.family.needs_rule:
            return True
        scaled, w, (b, sigma, law, *_) = self.scaled, self.weights, self.points
        r, spread = scaled.y - scaled.X @ (b @ w), (sigma * self.laws.core[law]) @ w
        if self.family.symmetric and (r * r / (spread**2 + scaled.D)).max() < SAFE_RESIDUAL**2:
            return True
        some = self._draws(systematic(w, 24, rng))
        return rule_error(self.family, scaled.given, some, self.rule) <= RULE_TOLERANCE

    def _draws(self, chosen: Array) -> dict[str, Array]:
        b, sigma, law, *_ = self.points
        shapes = {name: x[law[chosen]] for name, x in self.laws.shapes.items()}
        return {"b": b.T[chosen], "sigma": sigma[chosen], **shapes}


def sample_weighted(
    family: BuiltinFamily, scaled: Scaled, n_effective: int, rngs: Sequence[np.random.Generator]
) -> Iterator[tuple[int, Weighted | str]]:
    """Yield each row of `scaled` with its points, or with the reason why there are none.

    The rows come in any order. Each has its own generator in `rngs`.
    """
    if (size := 1 + len(family.free) + scaled.X.shape[1]) > MOST_PARAMETERS:
        reason = f"The model has {size} parameters, which is more than {MOST_PARAMETERS}."
        yield from ((row, reason) for row in range(len(rngs)))
        return
    pending, wanted = list(range(len(rngs))), max(n_effective, LEAST_ESS)
    for rule in RULES:
        rows, pending = pending, []
        proposal, own = Proposal(family, scaled.rows(np.array(rows)), rule), [rngs[j] for j in rows]
        _settle(proposal, own)
        for j, found in _sample(proposal, wanted, own):
            if isinstance(found, str) or found.rule_suffices(own[j]):
                yield rows[j], found
            else:
                pending.append(rows[j])
        if not pending:
            return
    yield from ((row, "The quadrature is not accurate in a far tail.") for row in pending)


def _settle(proposal: Proposal, rngs: Sequence[np.random.Generator]) -> None:
    """Adapt in small rounds, until the proposal is near the posterior."""
    n, unsettled = _whole(max(256, 2 * proposal.size**2)), np.ones(len(rngs), dtype=bool)
    for _ in range(_MOST_ROUNDS):
        for rows in proposal.groups(np.flatnonzero(unsettled), n):
            proposal.adapt(rows, found := proposal.draw(rows, n, rngs))
            unsettled[rows] = found.ess < _SETTLED * n
        if not unsettled.any():
            return


def _sample(
    proposal: Proposal, wanted: int, rngs: Sequence[np.random.Generator]
) -> Iterator[tuple[int, Weighted | str]]:
    """Draw more and more points, adapting in between, until they pass their checks."""
    scaled, reasons = proposal.scaled, dict.fromkeys(range(len(rngs)), "")
    for effort, heavy in _ATTEMPTS:
        n, pending, reasons = _whole(effort * wanted), np.array(list(reasons), dtype=int), {}
        for rows in proposal.groups(pending, n):
            found = proposal.draw(
                rows, n, rngs, heavy=heavy, areas=n * len(scaled.X) <= _AREA_CELLS
            )
            k, cut_off = pareto_k(found.weights), proposal.weight_at_limits(found) > 1e-3
            passed = (found.ess >= wanted) & (k < PARETO_LIMIT) & ~cut_off
            for j, row in enumerate(rows.tolist()):
                if passed[j]:
                    model = proposal.family, scaled.rows(row), proposal.rule, found.laws
                    points, checks = Points(*(x[j] for x in found.points)), (found.ess[j], k[j])
                    yield row, Weighted(*model, points, found.weights[j], *map(float, checks))
                elif cut_off[j]:
                    reasons[row] = (
                        "The posterior reaches the sampler's limit for a variance or a shape."
                    )
                else:
                    reasons[row] = (
                        f"The weights are too uneven: {n:,} points gave {found.ess[j]:,.0f} "
                        f"effective draws, with a Pareto k of {k[j]:.2f}."
                    )
            if not passed.all():
                proposal.adapt(rows, found, ~passed)
    yield from reasons.items()


def _whole(n: float) -> int:
    """Round a number of points up to one that the kernels take."""
    return kernels.LANES * math.ceil(n / kernels.LANES)
