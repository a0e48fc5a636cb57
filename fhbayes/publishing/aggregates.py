"""The joint uncertainty of estimates that were benchmarked to the survey's own figures.

Let ε = θ̂ − θ be the errors before benchmarking, with the covariance M, and e = y − θ those of the
direct estimates, with the covariance D. The rows of W hold the regions' weights, and S
says how far each area moves per unit of its region's gap, so that WS = I. The errors after
benchmarking are

    ε + S(We − Wε).

The error of a best predictor is uncorrelated with every function of the data, y − θ̂ = e − ε among
them, so Cov(ε, e) = M. Split a combination c into a sum of whole regions, r = W'S'c, and the rest,
d = c − r. Its error is d'ε + r'e, and so its MSE is

    d'Md + 2·d'Mr + r'Dr  =  c'Mc − r'Mr + r'Dr.

For a region, or any combination of regions, d = 0 and the variance of the direct estimate is left.
For a combination that benchmarking does not move, r = 0 and the MSE is as before.

Where a region has unsampled areas, its target weighs the direct estimates by other weights, a.
The target's error a'y − w'θ then takes the place of w'e, and its variance that of w'Dw.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from fhbayes.arrays import Array
from fhbayes.data.relations import relations_of
from fhbayes.model.estimated_variances import moderation
from fhbayes.publishing.constraint import Constraint
from fhbayes.results import Fit, normal_interval
from fhbayes.results.combinations import Columns, combine

_ROUNDING = 1e-10


def split(fit: Fit, constraint: Constraint, matrix: Array) -> tuple[Array, Array]:
    """Return r and d for each row of `matrix`, where `fit` is the one before benchmarking."""
    cells = constraint.responses(fit.estimate, fit.se), (np.arange(len(fit.se)), constraint.region)
    S = csr_array(cells, shape=(len(fit.se), len(constraint.regions)))
    regions = (matrix @ S)[:, constraint.region] * constraint.weights
    rest = matrix - regions
    rest[(np.abs(rest) <= _ROUNDING * np.abs(matrix)) | (fit.se == 0)] = 0.0
    return regions, rest


def direct_variances(fit: Fit, constraint: Constraint) -> Array:
    """Return D, or in a region with unsampled areas an even spread of its target's variance.

    That is the design-based variance where the records are at hand. Otherwise it is a'Da plus the
    mean of (b'θ)² given the data, with b = a − w, which adds up to 0. Estimated variances are
    moderated for this, since those of areas with few clusters are far too small.
    """
    D = np.nan_to_num(fit.data.direct_se) ** 2
    if (a := constraint.direct_weights) is None:
        return D
    region, w = constraint.region, constraint.weights
    b, estimate, se = a - w, np.nan_to_num(fit.estimate), np.nan_to_num(fit.se)
    typical = D * moderation(fit.data)
    variances = np.bincount(region, a**2 * typical + (b * se) ** 2)
    variances += np.bincount(region, b * estimate) ** 2
    if (designed := constraint.direct_variances) is not None:
        variances = np.where(designed > 0, designed, variances)
    gapped = np.bincount(region, b != 0) > 0
    return np.where(gapped[region], (variances / np.bincount(region, w**2))[region], D)


def errors_of_sums(fit: Fit, D: Array, regions: Array, rest: Array, seed: int) -> Columns:
    """Return the `mse` of d'ε + r'e, and what `lower` and `upper` add to the estimate."""
    direct = relations_of(fit.data).sum_variances(regions, D, fit.data.sampled)
    own, cross = np.zeros((2, len(rest)))
    normal = np.array(normal_interval(np.zeros(len(rest)), np.ones(len(rest)), fit.level))
    quantiles = normal.copy()
    if (rows := rest.any(axis=1)).any():
        d, r = rest[rows], regions[rows]
        columns = combine(fit, np.vstack([d, r, d + r]), seed)
        parts = {name: values.reshape(3, -1) for name, values in columns.items()}
        own[rows], modelled, whole = parts["se"] ** 2
        # An estimate of r'Mr can exceed r'Dr, which the model rules out. The correlation with
        # d'ε is then kept instead of the covariance, so that the MSE stays positive.
        scale = np.sqrt(_ratio(np.minimum(direct[rows], modelled), modelled))
        cross[rows] = scale * (whole - own[rows] - modelled)
        margins = np.array([parts["lower"][0], parts["upper"][0]]) - parts["estimate"][0]
        quantiles[:, rows] = _ratio(margins, parts["se"][0])
    bound = 2 * np.sqrt(own * direct)
    mse = np.maximum(own + np.clip(cross, -bound, bound) + direct, 0.0)
    # d'ε has the shape of the method's own interval, and r'e is normal.
    lower, upper = np.sqrt(mse) * (normal + _ratio(own, own + direct) * (quantiles - normal))
    return {"mse": mse, "lower": lower, "upper": upper}


def draw_gaps(fit: Fit, constraint: Constraint, errors: Array, rng: np.random.Generator) -> Array:
    """Draw We − Wε, (n_draws, n_regions), to go with the draws of Wε in `errors`.

    We is Wε plus independent noise that makes up the rest of its covariance, WDW'. In a direction
    in which the draws of Wε vary more than that already, they are scaled down instead.
    """
    se = np.sqrt(constraint.aggregate(constraint.weights * direct_variances(fit, constraint)))
    z = _ratio(errors, se)
    _, sizes, axes = np.linalg.svd(z / np.sqrt(len(z)), full_matrices=False)
    noise = rng.standard_normal(z.shape)
    cut = z @ axes.T * (1 - 1 / np.maximum(sizes, 1))
    cut += noise @ axes.T * (1 - np.sqrt(1 - np.minimum(sizes, 1) ** 2))
    return (z + noise - cut @ axes) * se - errors


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0)
