"""Where an error bar may not hold, the status says so, and elsewhere it keeps quiet."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import finish
from jax.scipy.special import ndtri
from scipy import special

import sslhs_jax as sj

RUNS = 200
MODELS = {
    "tail": (lambda y: 1.0 * (ndtri(y).sum() > 3 * 2**0.5), special.ndtr(-3)),
    "needle": (lambda y: jnp.exp(-3_000 * ((y - 0.48) ** 2).sum()), np.pi / 3_000),
    "pareto": (lambda y: (1 - y[0]) ** (-1 / 1.2), 6.0),
    "loss": (lambda y: 1e-30 * (50 - y[1] ** (-1 / 1.2)), 44e-30),
    "lognormal": (lambda y: jnp.exp(ndtri(y[0])), np.exp(0.5)),
    "ridge": (sj.problems.P1(0.01), sj.problems.P1(0.01).mean),
    "disc": (sj.problems.P2(2, 2), sj.problems.P2(2, 2).mean),
}


def run(name, method=None, **options):
    def model(y, number):
        return jax.lax.switch(number, [model for model, _ in MODELS.values()], y)

    number = np.int32(list(MODELS).index(name))
    options = {"replications": RUNS, "method": method or sj.SSLHS(), **options}
    return sj.estimate(model, 2, key=0, budget=10_000, args=number, **options)


def assert_holds_or_is(result, exact, status):
    low, high = result.interval()
    sound = (low <= exact) & (exact <= high) | (result.status == status)
    assert sound.mean() >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / RUNS)


@pytest.mark.parametrize("name", ["tail", "needle"])
@pytest.mark.slow
def test_a_rare_event_is_flagged_as_that(name):
    result = run(name)
    assert_holds_or_is(result, MODELS[name][1], sj.Status.RARE_EVENT)
    assert not (result.status == sj.Status.HEAVY_TAIL).any()
    assert "rare event or a narrow peak" in str(result)


@pytest.mark.parametrize(("name", "method"), [("pareto", sj.SSLHS()), ("loss", sj.MonteCarlo())])
@pytest.mark.slow
def test_an_infinite_variance_is_flagged(name, method):
    assert_holds_or_is(run(name, method), MODELS[name][1], sj.Status.HEAVY_TAIL)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("lognormal", sj.SSLHS()),
        ("lognormal", sj.MonteCarlo()),
        ("ridge", sj.SSLHS()),
        ("disc", sj.SSLHS()),
    ],
)
@pytest.mark.slow
def test_a_sound_interval_is_not_flagged(name, method):
    assert (run(name, method).status != sj.Status.OK).mean() <= 0.01


def test_a_warning_is_printed_beside_another_status():
    result = run("pareto", sj.MonteCarlo(), rtol=1e-6)
    assert (result.status == sj.Status.BUDGET_EXHAUSTED).all()
    assert "heavy tail" in str(result)


def test_a_study_is_flagged_too(float32):
    study = finish(sj.Study(1, key=0, budget=2_000), lambda y: (1 - y[0]) ** (-1 / 1.2))
    assert study.result().status == sj.Status.HEAVY_TAIL
