"""Draw the pictures of the README, the guides and the methods."""

import re
from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import sslhs_jax as sj

from ..reporting import DOCS, FIGURES, write_page

BUDGETS, RUNS = (1_050, 10_500, 100_800), 64
DISC = sj.problems.P2()


def panels(count: int, width: float, height: float) -> Any:
    return pyplot.subplots(1, count, figsize=(width, height), layout="constrained")


def save(picture: Any, name: str) -> None:
    picture.savefig(FIGURES / f"{name}.png", dpi=100)
    pyplot.close(picture)


def the_idea() -> None:
    picture, (left, right) = pyplot.subplots(
        1, 2, figsize=(9, 3.3), layout="constrained", width_ratios=(1, 1.5)
    )
    for name in ("MonteCarlo", "Sobol", "SSLHS", "Adaptive"):
        options = {"key": 0, "method": getattr(sj, name)(), "replications": RUNS}
        results = [sj.estimate(DISC, 2, budget=budget, **options) for budget in BUDGETS]
        errors = [np.mean((each.mean / DISC.mean - 1) ** 2) ** 0.5 for each in results]
        right.loglog(BUDGETS, errors, "o-", label=f"sj.{name}")
        if name == "SSLHS":
            sj.plot.strata(results[-1], DISC, ax=left).set_title("Strata close in on a jump")
    right.set(xlabel="evaluations", ylabel="relative error", title="and the error falls faster")
    picture.legend(loc="outside right center")
    save(picture, "idea")


def strata_of_sslhs() -> None:
    cases = {name: case for name, case in sj.problems.paper_cases().items() if case.dim == 2}
    picture, axes = pyplot.subplots(3, len(cases), figsize=(10, 7.6), layout="constrained")
    for column, (name, case) in zip(axes.T, cases.items(), strict=True):
        for ax, levels, budget in zip(column, (6, 20, 63), BUDGETS, strict=True):
            result = sj.estimate(case, 2, key=0, budget=budget)
            sj.plot.strata(result, case, ax=ax).set_title(f"{name}, {levels} strata", size=10)
            ax.label_outer()
    save(picture, "strata")


def strata_of_adaptive() -> None:
    picture, axes = panels(2, 7, 3.4)
    models = {"a jump": DISC, "a ridge": sj.problems.P1(delta=0.01)}
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        result = sj.estimate(model, 2, key=0, budget=16_384, method=sj.Adaptive())
        sj.plot.strata(result, model, ax=ax).set_title(title)
    save(picture, "adaptive")


def points_of(model: Any, inputs: Any, budget: int, method: Any) -> tuple[np.ndarray, np.ndarray]:
    study = sj.Study(inputs, key=0, budget=budget, method=method)
    while not study.done:
        points = study.ask()
        study.tell(values := model(points))
    return points, values


def designs_of_auto() -> None:
    picture, axes = panels(3, 9.5, 3.3)
    models = {
        "smooth: nets over the cube": lambda y: np.exp(y[:, 0] * y[:, 1]),
        "a jump: strata": lambda y: 1.0 * (abs(y - 0.4).max(1) < 0.2),
        "an oblique jump: rotated strata": lambda y: 1.0 * (y[:, 0] > y[:, 1]),
    }
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        points, values = points_of(model, 2, 2_048, sj.Auto())
        ax.scatter(*points.T, c=values, s=3, cmap="coolwarm")
        ax.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))
    save(picture, "auto-designs")


def baselines() -> None:
    picture, axes = panels(3, 9, 3.2)
    for ax, name in zip(axes, ("MonteCarlo", "LatinHypercube", "Sobol"), strict=True):
        points, _ = points_of(lambda y: y[:, 0], 2, 64, getattr(sj, name)())
        ax.plot(*points.T, ".")
        ticks = np.linspace(0, 1, 9)
        ax.set(title=f"sj.{name}", aspect="equal", xticks=ticks, yticks=ticks)
        ax.set(xlim=(0, 1), ylim=(0, 1), xticklabels=[], yticklabels=[])
        ax.grid(linewidth=0.4)
    save(picture, "baselines")


def flow_across_a_jump() -> None:
    picture, ax = panels(1, 6.5, 3.2)
    heights = np.linspace(-2, 2, 200)

    def jump(height: Any) -> Any:
        return 0.4 + 0.3 * jnp.sin(1.5 * height) - 0.12 * height**2

    ax.fill_betweenx(heights, jump(heights), 3, color="C3", alpha=0.12, lw=0)
    ax.plot(jump(heights), heights, "k", label="the jump")
    ax.plot(jump(heights) - 0.35, heights, "k:", label="the same, as the parameter moves")
    lines = np.array([-1.5, -0.7, -0.15, 0.4, 1.1])
    ax.hlines(lines, -3, 3, "C0", linewidth=0.8, label="random lines")
    ax.plot(jump(lines), lines, "C1o", label="crossings")
    ax.quiver(jump(lines), lines, -0.35, 0, color="C1", angles="xy", scale_units="xy", scale=1)
    ax.set(xlim=(-2, 2), ylim=(-2, 2), xlabel="normal score $z_1$", ylabel="normal score $z_2$")
    picture.legend(loc="outside right center")
    save(picture, "flow")


def pictures_of_guides() -> None:
    """Run a page's code up to each picture that follows a plot, and save that plot there."""
    for page in sorted(DOCS.glob("guides/*.md")):
        text, names, done = page.read_text(encoding="utf-8"), {}, 0
        for shown in re.finditer(r"```\n\n!\[.*\]\(\.\./figures/(.*)\.png\)", text):
            for code in re.findall(r"```python\n(.*?)```", text[done : shown.end()], re.DOTALL):
                exec(code, names)
            done = shown.end()
            pyplot.gcf().set_size_inches(6, 3.6)
            save(pyplot.gcf(), shown[1])


if __name__ == "__main__":
    of_methods = strata_of_sslhs, strata_of_adaptive, designs_of_auto, baselines, flow_across_a_jump
    write_page(the_idea, *of_methods, pictures_of_guides)
