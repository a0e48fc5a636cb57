"""The fitted laws of the area effects, and how normal the effects look."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import betaincinv, ndtri

from fhbayes.arrays import Array
from fhbayes.comparison.sensitivities.pairs import family_name, is_posterior
from fhbayes.data.ids import shown_ids
from fhbayes.effects import Normal, SpikeAndSlab
from fhbayes.errors import DataError, warn
from fhbayes.publishing import diagnose
from fhbayes.report import style
from fhbayes.report.plots import selection
from fhbayes.report.plots.marks import fit_legend, name_points, normal_scores
from fhbayes.report.plots.selection import RESULTS, Labels, Result, plot_of
from fhbayes.results import Fit, tail_probabilities
from fhbayes.streams import stream

_POSTERIOR_DRAWS = 100
_DASHES = ("-", (0, (5, 1.5)), (0, (1.2, 1.2)), (0, (5, 1.5, 1.2, 1.5)))
_NAMED = 6


@plot_of(*RESULTS)
def plot_effects(
    result: Result, *, ax: Axes | None = None, methods: Labels = None, log: bool = False
) -> Axes:
    """Draw the density of the area effects that each method has fitted, on the model's scale.

    That of a posterior is averaged over its draws of the variance and the shape.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    methods : list of str, optional
        The labels of the fits to draw. By default the first EBLUP, and the posteriors or else
        the bootstraps under other families.
    log : bool
        Use a logarithmic scale, which shows the tails.
    """
    chosen = selection.model_fits(result, methods)
    fits = {label: fit for label, fit in chosen.items() if _has_law(fit)}
    if not fits:
        raise DataError(
            "None of these fits has area effects with a positive variance and a density. "
            "Add one such as 'aml' or 'bayes-t'."
        )
    if methods is not None and (missing := [label for label in chosen if label not in fits]):
        warn(
            f"Not drawn, as they have no single distribution with a variance: {', '.join(missing)}."
        )
    if methods is None:
        others = [label for label, fit in fits.items() if not is_posterior(fit)]
        repeats = others[1:]
        if len(others) == len(fits):
            repeats = [label for label in repeats if _family(fits[label]) == Normal()]
        fits = {label: fit for label, fit in fits.items() if label not in repeats}
    spread = np.sqrt(np.median([fit.effect_variance for fit in fits.values()]))
    u = spread * np.linspace(-1, 1, 241) * (6 if log else 4)

    ax = style.prepare_axes(ax)
    looks = style.looks(selection.choose_fits(result))
    for j, (label, fit) in enumerate(fits.items()):
        name = selection.legend_label(label, fit)
        if not is_posterior(fit):
            name += f" ({family_name(fit)})"
        density = effect_density(fit, u)
        ax.plot(u, density, color=looks[label].color, lw=1.4, ls=_DASHES[j % 4], label=name)
    if log:
        ax.set_yscale("log")
        ax.set_ylim(1e-5 / spread, 2 * max(np.nanmax(line.get_ydata()) for line in ax.lines))
    else:
        ax.set_ylim(0, None)
    ax.set_xlim(u[0], u[-1])
    ax.set(
        xlabel="Area effect" + selection.scale_note(selection.first(fits).data), ylabel="Density"
    )
    fit_legend(ax)
    return ax


def effect_density(fit: Fit, u: Array) -> Array:
    """Return the fitted density of the area effects at the evenly spaced values `u`."""
    family, A = _family(fit), fit.effect_variance
    if is_posterior(fit):
        posterior = (fit.model_scale or fit).idata["posterior"]
        draws = {
            name: _thinned(np.asarray(posterior[name]).ravel())[:, None]
            for name in ["effect_variance", *(shape.name for shape in family.free)]
        }
        variances = draws.pop("effect_variance")
        return np.exp(family.marginal_logpdf_at(draws, u, variances, 0.0)).mean(axis=0)
    family = fit.model.fitted_family()
    if hasattr(family, "logpdf"):
        return np.exp(family.logpdf(u / np.sqrt(A))) / np.sqrt(A)
    step = u[1] - u[0]
    sample = np.sqrt(A) * family.sample(1_000_000, stream(0, "density"))
    return np.histogram(sample, np.append(u, u[-1] + step) - step / 2)[0] / (len(sample) * step)


def _family(fit: Fit) -> Any:
    return getattr(fit.method, "family", None) if is_posterior(fit) else fit.model.family


def _has_law(fit: Fit) -> bool:
    """Tell whether all effects follow one law, which has a density."""
    model = fit.model
    known = model.family is not None and _family(fit) is not None
    varies = model.is_independent and model.values.get("effect_variance", 0) > 0
    return known and varies and not isinstance(model.family, SpikeAndSlab)


def _thinned(draws: Array) -> Array:
    return draws[:: max(1, len(draws) // _POSTERIOR_DRAWS)]


@plot_of(*RESULTS)
def plot_qq(result: Result, *, ax: Axes | None = None, method: str | None = None) -> Axes:
    """Draw the areas' standardised residuals against normal quantiles; name the outlying ones.

    They are also the predicted effects over their own standard deviations. Under normality each
    point lies in the band with probability `level`, so a few will not.

    Parameters
    ----------
    result : Fit, Comparison or Sensitivity
    method : str, optional
        The label of the fit. By default the first model.
    """
    label, fit = selection.lead_fit(result, method)
    areas = diagnose(fit).areas.dropna(subset="residual").sort_values("residual")
    if areas.empty:
        raise DataError(f"{label} has no residuals to draw. Choose another, such as 'aml'.")
    m, effects = len(areas), areas["residual"].to_numpy()
    x = normal_scores(m)
    # The k-th smallest of m uniform values has a beta law; 200 of them outline the band.
    k = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], 200)).clip(0, m - 1))
    band = [ndtri(betaincinv(k + 1, m - k, tail)) for tail in tail_probabilities(fit.level)]

    ax = style.prepare_axes(ax)
    ax.fill_between(
        x[k], *band, color=style.FAINT, lw=0, label=f"{100 * fit.level:g}% band if normal"
    )
    ax.plot(x[[0, -1]], x[[0, -1]], color=style.GREY, lw=0.8)
    ax.plot(x, effects, "o", color=style.BLUE, **style.dots(m))
    outlying = np.flatnonzero(areas["outlying"])
    if len(outlying):
        dots: dict[str, Any] = style.dots(m) | {"alpha": 1, "label": "outlying"}
        ax.plot(x[outlying], effects[outlying], "D", color=style.VERMILION, **dots)
    named = outlying[np.argsort(-np.abs(effects[outlying]))][:_NAMED]
    name_points(ax, x[named], effects[named], shown_ids(fit.data, areas.index[named]))
    ax.set(xlabel="Normal quantile", ylabel=f"Standardised residual ({style.plain(label)})")
    style.legend(ax)
    return ax
