"""The frequentist methods: EBLUPs with their MSEs and intervals, and the direct estimator."""

from fhbayes.frequentist.direct import Direct, FixedEffects
from fhbayes.frequentist.eblup import EBLUP, UnitEBLUP
from fhbayes.frequentist.effect_variance import (
    estimate_variance,
    likelihood_curve,
    variance_estimates,
    variance_interval,
)
from fhbayes.frequentist.estimators import Mix, VarianceEstimator
from fhbayes.frequentist.likelihoods import AdjustedML, GeneralizedML
from fhbayes.frequentist.pretest import PreliminaryTest, preliminary_test
from fhbayes.frequentist.reweighted import ObservedBest, RobustPredictor
from fhbayes.frequentist.settings import (
    FAB,
    Bootstrap,
    BootstrapMSE,
    DoubleBootstrap,
    RobustEB,
    SecondOrder,
)
from fhbayes.frequentist.ybarra_lohr import YbarraLohr

__all__ = [
    "EBLUP",
    "FAB",
    "AdjustedML",
    "Bootstrap",
    "BootstrapMSE",
    "Direct",
    "DoubleBootstrap",
    "FixedEffects",
    "GeneralizedML",
    "Mix",
    "ObservedBest",
    "PreliminaryTest",
    "RobustEB",
    "RobustPredictor",
    "SecondOrder",
    "UnitEBLUP",
    "VarianceEstimator",
    "YbarraLohr",
    "estimate_variance",
    "likelihood_curve",
    "preliminary_test",
    "variance_estimates",
    "variance_interval",
]
