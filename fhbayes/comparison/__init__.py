"""Presets, fitting one or several methods to the same data, and the sensitivity analysis."""

from fhbayes.comparison.fitting import compare, fit, indicators
from fhbayes.comparison.presets import MethodLike, Methods, resolve_method, resolve_methods
from fhbayes.comparison.result import Comparison, analysis_of
from fhbayes.comparison.sensitivities.analysis import sensitivity
from fhbayes.comparison.sensitivities.result import Sensitivity

__all__ = [
    "Comparison",
    "MethodLike",
    "Methods",
    "Sensitivity",
    "analysis_of",
    "compare",
    "fit",
    "indicators",
    "resolve_method",
    "resolve_methods",
    "sensitivity",
]
