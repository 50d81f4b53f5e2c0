"""Gaussian orthogonal latent factor (GOLF) processes in JAX."""

from . import models
from ._core.kernels import Constant, Cycle, Gaussian, Kernel, Matern12, Matern32, Matern52, Product
from ._core.loadings import eigen_loadings, loadings_at
from ._filling.assemble.dataset import VERSION as __version__
from ._filling.fill import fill
from ._filling.fitted import Fit, fit
from ._filling.validation.validate import validate
from ._inference.arviz import sample_stats, to_arviz
from ._inference.blocks.draws import FactorDraw, JointDraw
from ._inference.blocks.metropolis import FactorMetropolis, Metropolis
from ._inference.blocks.noise import NoiseVariance
from ._inference.convergence import ConvergenceWarning
from ._inference.distribution import GOLF
from ._inference.map.fit import MapFit, fit_map
from ._inference.observe import observe
from ._solvers.posterior import Posterior

__all__ = [
    "GOLF",
    "Constant",
    "ConvergenceWarning",
    "Cycle",
    "FactorDraw",
    "FactorMetropolis",
    "Fit",
    "Gaussian",
    "JointDraw",
    "Kernel",
    "MapFit",
    "Matern12",
    "Matern32",
    "Matern52",
    "Metropolis",
    "NoiseVariance",
    "Posterior",
    "Product",
    "__version__",
    "eigen_loadings",
    "fill",
    "fit",
    "fit_map",
    "loadings_at",
    "models",
    "observe",
    "sample_stats",
    "to_arviz",
    "validate",
]
