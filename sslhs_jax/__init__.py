"""Means and failure probabilities of costly models. Start at `estimate` and `probability`."""

from . import blocks
from . import plot
from . import problems
from ._black_boxes import BlackBox
from ._estimate import estimate
from ._estimate_gradient import estimate_gradient
from ._gradients import AcrossJumps
from ._gradients import CentralDifference
from ._gradients import GradientWarning
from ._gradients import Pathwise
from ._gradients import ScoreFunction
from ._inputs import GaussianCopula
from ._inputs import LogNormal
from ._inputs import MultivariateNormal
from ._inputs import Noise
from ._inputs import Normal
from ._inputs import Uniform
from ._methods import SSLHS
from ._methods import Adaptive
from ._methods import Auto
from ._methods import LatinHypercube
from ._methods import MonteCarlo
from ._methods import Sobol
from ._probability import probability
from ._results.distribution import Distribution
from ._results.distribution import Statistic
from ._results.result import Levels
from ._results.result import Result
from ._results.sensitivity import Sensitivity
from ._results.status import EvaluationError
from ._results.status import NonFiniteError
from ._results.status import Status
from ._results.surrogate.value import Surrogate
from ._sampling.strata import Strata
from ._studies import Study
from ._studies import StudyFileError

__version__ = "0.3.0"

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
