"""SALib's problem dictionaries, as named inputs. SALib itself is not imported."""

from collections.abc import Mapping
from typing import Any

from .._arguments import input_count
from .distributions import LogNormal, Normal, Uniform

# How many numbers each of SALib's distributions may have in `bounds`.
_PARAMETERS = {
    "unif": (2,),
    "norm": (2,),
    "lognorm": (2,),
    "logunif": (2,),
    "triang": (2, 3),
    "truncnorm": (4,),
    "weibull": (2, 3),
}


def unless_salib(inputs: Any) -> Any:
    """Return a problem dictionary as a dict of distributions, and anything else as it is."""
    if not isinstance(inputs, Mapping) or "bounds" not in inputs:
        return inputs
    if "num_vars" not in inputs and not any(isinstance(name, str) for name in _names(inputs)):
        return inputs
    bounds, names, kinds = list(inputs["bounds"]), _names(inputs), inputs.get("dists")
    names = [*map(str, names)] or [f"x{number + 1}" for number in range(len(bounds))]
    input_count(len(bounds))
    kinds = ["unif"] * len(bounds) if kinds is None else list(kinds)
    counts = {inputs.get("num_vars", len(bounds)), *map(len, (bounds, names, set(names), kinds))}
    if len(counts) > 1:
        raise ValueError(
            "A SALib problem needs `num_vars` distinct `names`, and as many `bounds` and `dists`."
        )
    return {row[0]: _distribution(*row) for row in zip(names, kinds, bounds, strict=True)}


def _names(problem: Mapping[Any, Any]) -> list[Any]:
    try:
        return list(problem.get("names", ()))
    except TypeError:
        return []


def _distribution(name: str, kind: str, numbers: Any) -> Any:
    if kind not in _PARAMETERS:
        raise ValueError(f"Input {name!r}: `dists` must be among {[*_PARAMETERS]}, not {kind!r}.")
    if len(numbers) not in _PARAMETERS[kind]:
        raise ValueError(f"Input {name!r}: {kind!r} takes {_PARAMETERS[kind][-1]} `bounds`.")
    if built_in := {"unif": Uniform, "norm": Normal, "lognorm": LogNormal}.get(kind):
        return built_in(*numbers)

    from scipy import stats  # Imported late, since that takes a second.

    numbers = [*map(float, numbers)]
    if kind == "logunif":
        return stats.loguniform(*numbers)
    if kind == "triang":
        start, end, peak = [0.0, *numbers][-3:]
        return stats.triang(peak, start, end - start)
    if kind == "weibull":
        shape, scale, start = [*numbers, 0.0][:3]
        return stats.weibull_min(shape, start, scale)
    low, high, mean, deviation = numbers
    if deviation <= 0:
        raise ValueError(f"Input {name!r}: the standard deviation must be positive.")
    return stats.truncnorm((low - mean) / deviation, (high - mean) / deviation, mean, deviation)
