"""SALib's problem dictionaries, as named inputs. SALib itself is not imported."""

from collections.abc import Mapping
from typing import Any

from .._arguments import input_count
from .distributions import LogNormal, Normal, Uniform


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


def _distribution(name: str, kind: str, bounds: Any) -> Any:
    built_in = {"unif": Uniform, "norm": Normal, "lognorm": LogNormal}
    if kind in built_in and len(bounds) == 2:
        return built_in[kind](*bounds)

    from scipy import stats  # Imported late, since that takes a second.

    match kind, [*map(float, bounds)]:
        case "logunif", [low, high]:
            return stats.loguniform(low, high)
        case "triang", [high, peak]:
            return stats.triang(peak, 0.0, high)
        case "triang", [low, high, peak]:
            return stats.triang(peak, low, high - low)
        case "weibull", [shape, scale]:
            return stats.weibull_min(shape, 0.0, scale)
        case "weibull", [shape, scale, low]:
            return stats.weibull_min(shape, low, scale)
        case "truncnorm", [low, high, mean, std] if std > 0:
            return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)
    raise ValueError(
        f"Input {name!r}: SALib has no {kind!r} with the `bounds` {bounds}. Give 2 numbers for "
        '"unif", "norm", "lognorm" or "logunif", 2 or 3 for "triang" or "weibull", and 4 for '
        '"truncnorm", whose standard deviation must be positive.'
    )
