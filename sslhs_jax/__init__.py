"""Means and failure probabilities of costly models. Start at `estimate` and `probability`."""

from . import blocks, plot, problems
from ._black_boxes import BlackBox
from ._estimate import estimate
from ._estimate_gradient import estimate_gradient
from ._gradients import AcrossJumps, CentralDifference, GradientWarning, Pathwise, ScoreFunction
from ._inputs import GaussianCopula, LogNormal, MultivariateNormal, Noise, Normal, Uniform
from ._methods import SSLHS, Adaptive, Auto, LatinHypercube, MonteCarlo, Sobol
from ._probability import probability
from ._results.distribution import Distribution, Statistic
from ._results.result import Levels, Result
from ._results.sensitivity import Sensitivity
from ._results.status import EvaluationError, NonFiniteError, Status
from ._results.surrogate.value import Surrogate
from ._sampling.strata import Strata
from ._studies import Study, StudyFileError

__version__ = "0.4.0"

__all__ = [
    "SSLHS",
    "AcrossJumps",
    "Adaptive",
    "Auto",
    "BlackBox",
    "CentralDifference",
    "Distribution",
    "EvaluationError",
    "GaussianCopula",
    "GradientWarning",
    "LatinHypercube",
    "Levels",
    "LogNormal",
    "MonteCarlo",
    "MultivariateNormal",
    "Noise",
    "NonFiniteError",
    "Normal",
    "Pathwise",
    "Result",
    "ScoreFunction",
    "Sensitivity",
    "Sobol",
    "Statistic",
    "Status",
    "Strata",
    "Study",
    "StudyFileError",
    "Surrogate",
    "Uniform",
    "blocks",
    "estimate",
    "estimate_gradient",
    "plot",
    "probability",
    "problems",
]
