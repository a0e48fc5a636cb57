"""The statistical model: a sampling model, a structure of the effects, and their family."""

from fhbayes.model.model import Model, model_of
from fhbayes.model.rao_yu import RaoYu
from fhbayes.model.residuals import Residuals
from fhbayes.model.sampling import Sampling, sampling_of
from fhbayes.model.spatial import BYM2, SAR, Regions
from fhbayes.model.structures import INDEPENDENT, Independent, Structure, resolve_structure

__all__ = [
    "BYM2",
    "INDEPENDENT",
    "SAR",
    "Independent",
    "Model",
    "RaoYu",
    "Regions",
    "Residuals",
    "Sampling",
    "Structure",
    "model_of",
    "resolve_structure",
    "sampling_of",
]
