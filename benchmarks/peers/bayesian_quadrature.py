"""The posterior mean of the integral under a Gaussian kernel, with a scale for each input."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, special

import sslhs_jax as sj

from ..problems import Problem
from .sampling import net

_EDGE = 3**0.5  # A uniform input between these edges has a variance of 1, as a normal score has.


def mean(problem: Problem, budget: int, seed: int) -> float:
    """The scales and a nugget maximise scikit-learn's likelihood. The kernel's mean is exact."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    unit = net(problem.dim, budget, seed)
    is_normal = np.array([isinstance(each, sj.Normal | sj.LogNormal) for each in problem.inputs])
    points = np.where(is_normal, special.ndtri(unit), _EDGE * (2 * unit - 1))
    values = problem.on_cube(unit)

    gaussian = kernels.RBF(np.full(problem.dim, 2 * problem.dim**0.5), (0.1, 1e4))
    noise = kernels.WhiteKernel(1e-4, (1e-10, 1))
    kernel = kernels.ConstantKernel(1, (1e-2, 1e5)) * gaussian + noise
    fit = GaussianProcessRegressor(kernel, optimizer=_minimise, normalize_y=True)
    with warnings.catch_warnings(action="ignore"):  # It warns of each scale at its bound.
        fit.fit(points, values)

    scale, size = fit.kernel_.k1.k2.length_scale, fit.kernel_.k1.k1.constant_value
    uniform = special.ndtr((_EDGE - points) / scale) - special.ndtr(-(_EDGE + points) / scale)
    uniform *= scale * (2 * np.pi) ** 0.5 / (2 * _EDGE)
    normal = np.exp(-(points**2) / (2 + 2 * scale**2)) * scale / np.sqrt(1 + scale**2)
    kernel_means = size * np.where(is_normal, normal, uniform).prod(1)
    return values.mean() + values.std() * kernel_means @ fit.alpha_


def _minimise(loss: Any, start: np.ndarray, bounds: Any) -> tuple[np.ndarray, float]:
    found = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxfun": 40})
    return found.x, found.fun
