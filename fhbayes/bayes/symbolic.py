"""The pieces of PyMC models that the engines share.

Other modules take PyMC and PyTensor from here, where they are imported quietly.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fhbayes.arrays import Array
from fhbayes.bayes.priors import Kernel, Priors
from fhbayes.effects import BuiltinFamily
from fhbayes.effects.mixtures import Backend, Tensor
from fhbayes.inference_data import arviz
from fhbayes.progress import progress


def _is_relevant(record: logging.LogRecord) -> bool:
    """Drop PyTensor's alarm at a missing C++ compiler, which no fit here needs."""
    return not record.getMessage().startswith("g++ not")


arviz()
logging.getLogger("pytensor.configdefaults").addFilter(_is_relevant)
try:
    import pymc as pm
    import pytensor
    import pytensor.tensor as pt
    from pytensor.graph.basic import Constant as Constant
finally:
    logging.getLogger("pytensor.configdefaults").removeFilter(_is_relevant)

PYTENSOR = Backend(
    asarray=lambda x: pt.as_tensor(x, dtype="float64"),
    exp=pt.exp,
    log=pt.log,
    log1p=pt.log1p,
    sqrt=pt.sqrt,
    where=pt.switch,
    erfcx=pt.erfcx,
    gammaln=pt.gammaln,
    peak=lambda x: pytensor.gradient.disconnected_grad(x.max(-1)),
)

_SETTINGS = threading.RLock()


def interpreted() -> Any:
    """Return the mode for a function that is called too seldom to be worth compiling."""
    return pytensor.compile.Mode(linker="py", optimizer="None")


@contextmanager
def graph_building(description: str = "Compiling the model") -> Iterator[None]:
    """Work with PyTensor in double precision, and without compiling C code to fold a constant.

    PyTensor's settings belong to the whole process, and it changes some itself as it works. Threads
    therefore take turns, or one would restore what another had set for the moment.
    """
    flags = {"cxx": "", "floatX": "float64", "warn_float64": "ignore"}
    with progress(description), _SETTINGS, pytensor.config.change_flags(**flags):
        yield


def shape_variables(family: BuiltinFamily, priors: Priors | None = None) -> dict[str, Tensor]:
    """Add the shapes that `family` leaves out to the open model, with priors of any constants."""
    values = {}
    for shape in map((priors or Priors()).on, family.free):
        a, b = (pm.Data(name, x) for name, x in _constants(shape.name, shape.prior).items())
        if shape.upper is None:
            # On the log scale a gamma law ends in a cliff, which forces short steps.
            softplus = pm.distributions.transforms.log_exp_m1
            standard = pm.Gamma(f"{shape.name}_standard", a, 1, default_transform=softplus)
        else:
            standard = pm.Beta(f"{shape.name}_standard", a, b)
        values[shape.name] = pm.Deterministic(shape.name, shape.from_standard(standard, b))
    return values


def shape_data(family: BuiltinFamily, priors: Priors) -> dict[str, float]:
    """Return the data of `shape_variables`."""
    pairs = (_constants(shape.name, priors.on(shape).prior).items() for shape in family.free)
    return {name: value for pair in pairs for name, value in pair}


def log_variance_prior(sigma: Tensor) -> Tensor:
    """Return the log prior density of the effects' sd, with its constants as the model's data."""
    kernel = Kernel(*(pm.Data(name, x) for name, x in variance_data(Kernel()).items()))
    return kernel.log_density(PYTENSOR, sigma)


def variance_data(kernel: Kernel) -> dict[str, float]:
    """Return the data of `log_variance_prior`."""
    return {f"prior_{name}": float(value) for name, value in kernel._asdict().items()}


def _constants(name: str, prior: tuple[float, float]) -> dict[str, float]:
    return {f"{name}_prior_a": prior[0], f"{name}_prior_b": prior[1]}


def scattered(values: Tensor, places: Array, size: int) -> Tensor:
    """Return a vector of `size` zeros, with each of the `values` added at its place."""
    return pt.inc_subtensor(pt.as_tensor(np.zeros(size))[places.astype(np.int64)], values)


def sparse_product(matrix: Any, x: Tensor) -> Tensor:
    """Multiply a vector by a sparse matrix of SciPy."""
    given, size = matrix.tocoo(), matrix.shape[0]
    if np.array_equal(given.row, np.arange(size)) and np.array_equal(given.row, given.col):
        return given.data * x
    return scattered(given.data * x[given.col.astype(np.int64)], given.row, size)
