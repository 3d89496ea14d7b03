"""JAX's public functions: each has the right derivative, or warns. A new JAX shows here first.

Every function takes x = y + a for a standard normal y. By Stein's lemma the derivative of its mean
is the mean of y f(y + a), which a fine grid gives without any derivative.
"""

import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from checks import assert_unbiased
from jax import lax, nn
from jax.scipy import linalg, special
from jax.scipy import stats as laws
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._gradients.diagnostics import warn_of_unread
from sslhs_jax._gradients.guarded import Guarded
from sslhs_jax._inputs import read_inputs
from sslhs_jax._model.integrand import Integrand, trace_model

pytestmark = pytest.mark.newest

SHIFT, EDGES = 0.3, (-1.0, 0.0, 1.5)


def three(x):
    return jnp.array([x, 0.5, -x / 2])


def matrix(x):
    return jnp.array([[2 + x**2, x], [x, 3.0]])


def ode(field, x, solver=None, **options):
    term, start = diffrax.ODETerm(lambda t, state, _: field(t, state)), jnp.ones(())
    options = {"stepsize_controller": diffrax.PIDController(1e-5, 1e-6)} | options
    return diffrax.diffeqsolve(term, solver or diffrax.Tsit5(), 0, 1, 0.1, x * start, **options)


def named(*functions):
    return {function.__name__: function for function in functions}


CONTINUOUS = {
    **named(jnp.abs, jnp.arctan, jnp.sinc, jnp.i0, jnp.nan_to_num, jnp.tanh),
    **named(nn.celu, nn.elu, nn.gelu, nn.hard_silu, nn.hard_tanh, nn.leaky_relu, nn.log_sigmoid),
    **named(nn.mish, nn.relu, nn.relu6, nn.selu, nn.soft_sign, nn.softplus, nn.squareplus),
    **named(special.erfc, special.log_ndtr, special.ndtr),
    "clip": lambda x: jnp.clip(x, -1, 1),
    "a power": lambda x: abs(x) ** 1.5,
    "hypot": lambda x: jnp.hypot(x, 1.0),
    "logsumexp": lambda x: nn.logsumexp(three(x)),
    "softmax": lambda x: nn.softmax(three(x))[0],
    "median": lambda x: jnp.median(three(x)),
    "top_k": lambda x: lax.top_k(three(x), 2)[0].sum(),
    "ndtri": lambda x: special.ndtri(nn.sigmoid(x)),
    "gamma": lambda x: special.gamma(1 + nn.sigmoid(x)),
    "solve": lambda x: jnp.linalg.solve(matrix(x), jnp.ones(2))[0],
    "slogdet": lambda x: jnp.linalg.slogdet(matrix(x))[1],
    "eigvalsh": lambda x: jnp.linalg.eigvalsh(matrix(x))[0],
    "where, leaky": lambda x: jnp.where(x > 0, x, 0.1 * x),
    "a mask": lambda x: x * (x >= 0),
}
ONLY_READ = {
    "over the greatest": lambda x: x / three(x).max(),
    "expm": lambda x: linalg.expm(-matrix(x))[0, 0],
    "cg": lambda x: jax.scipy.sparse.linalg.cg(matrix(x), jnp.ones(2))[0][0],
    "root_find": lambda x: (
        optimistix.root_find(lambda z, _: z**3 + z - x, optimistix.Newton(1e-8, 1e-8), 0.0).value
    ),
    "an adaptive ODE": lambda x: ode(lambda t, z: -x * jnp.sin(z), x).ys,
    "a stiff ODE": lambda x: ode(lambda t, z: -x * z, x, diffrax.Kvaerno3()).ys,
    "an ODE with a kink": lambda x: ode(lambda t, z: nn.leaky_relu(x - z), x).ys,
    "an ODE with a timer": lambda x: ode(lambda t, z: jnp.where(t < 0.5, x, -z), x).ys,
}
FOLLOWED = {
    **named(jnp.ceil, jnp.floor, jnp.round, jnp.sign, jnp.signbit, jnp.trunc),
    "angle": lambda x: jnp.angle(-1 + 1j * x),
    "arctan2": lambda x: jnp.arctan2(x, -1.0),
    "arctan of a pole": lambda x: jnp.arctan(1 / x),
    "argmax": lambda x: jnp.argmax(three(x)),
    "argsort": lambda x: jnp.argsort(three(x))[1],
    "any": lambda x: jnp.any(nn.relu(x)),
    "a cast to an integer": lambda x: x.astype(int),
    "a cast to a boolean": lambda x: jnp.maximum(x, 0).astype(bool),
    "checkpoint": jax.checkpoint(lambda x: x > 1),
    "copysign": lambda x: jnp.copysign(1.0, x),
    "digitize": lambda x: jnp.digitize(x, jnp.array(EDGES)),
    "equal": lambda x: three(x).max() == x,
    "floor_divide": lambda x: x // 0.7,
    "heaviside": lambda x: jnp.heaviside(x, 0.5),
    "histogram": lambda x: jnp.histogram(x[None], jnp.array(EDGES))[0][0],
    "interp": lambda x: jnp.interp(x, jnp.array(EDGES), jnp.array([1.0, 3, 2]), left=0.0),
    "isclose": lambda x: jnp.isclose(x, 1.0, atol=0.5),
    "isnan": lambda x: jnp.isnan(jnp.log(x)),
    "mod": lambda x: x % 2,
    "over abs": lambda x: x / abs(x),
    "over a root": lambda x: x * lax.rsqrt(x**2),
    "piecewise": lambda x: jnp.piecewise(x, [x < 1], [jnp.sin, 2.0]),
    "searchsorted": lambda x: jnp.searchsorted(jnp.array(EDGES), x),
    "uniform.pdf": laws.uniform.pdf,
    "where, nearly leaky": lambda x: jnp.where(x > 0, x + 0.5, 0.1 * x),
    "where, 0 over 0": lambda x: jnp.where(x > 0, jnp.sin(x) / x, 0),
    "where, one tie twice": lambda x: jnp.where(x > 0, 1.0, 0) * jnp.where(x > 0, 1.0, 0),
}


@jax.custom_jvp
def rounded(x):
    return jnp.round(x)


rounded.defjvps(lambda tangent, *_: tangent)

UNREAD = {
    "bitcast_convert_type": lambda x: jnp.frexp(x)[0],
    "eigh": lambda x: jnp.linalg.eigh(matrix(x))[1][0, 0],
    "log": lambda x: jnp.log(-1 + 1j * x).imag,
    "gt": lambda x: lax.while_loop(lambda z: z > 1, lambda z: z / 2, x),
    "lt": lambda x: ode(lambda t, z: jnp.where(z < x, 2.0, 0.0) - z, x).ys,
    "pure_callback": lambda x: jax.pure_callback(np.floor, x, x, vmap_method="sequential"),
    "round": rounded,
    "sign": lambda x: ode(lambda t, z: x, x, event=diffrax.Event(lambda t, y, args, **_: y - 1)).ts,
}


def read(function):
    """Return the count of guards that a derivative follows, and its warnings."""
    program = trace_model(lambda y, a: function(y[0] + a), jnp.array(SHIFT), 1)
    integrand = Integrand(read_inputs(sj.Normal()), program)
    indices = (len(jax.tree.leaves(integrand)) - 1,)
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_unread(integrand, indices)
    return Guarded.of(integrand, indices).count, [str(each.message) for each in caught]


@pytest.mark.parametrize("name", CONTINUOUS | ONLY_READ)
def test_a_continuous_function_needs_no_search_and_draws_no_warning(name):
    assert read((CONTINUOUS | ONLY_READ)[name]) == (0, [])


@pytest.mark.parametrize("name", UNREAD)
def test_a_step_that_cannot_be_followed_is_named_with_its_line(name):
    _, (message,) = read(UNREAD[name])
    assert f"`{name}`" in message
    assert f"{__file__}:" in message


def test_an_equal_model_on_another_line_is_told_its_own():
    first, second = (
        lambda x: jnp.frexp(x)[0],
        lambda x: jnp.frexp(x)[0],
    )
    for function in (first, second):
        assert f"{__file__}:{function.__code__.co_firstlineno}." in read(function)[1][0]


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("table", [CONTINUOUS, FOLLOWED], ids=["continuous", "followed"])
def test_each_derivative_is_right(table):
    def outputs(x):
        return jnp.array([function(x) for function in table.values()], float)

    def means(shift):
        options = {"key": 0, "budget": 4_096, "method": sj.Sobol(), "replications": 16}
        options["chunk_size"] = 1  # Small batches, for the reason below.
        return sj.estimate(lambda y: outputs(y[0] + shift), sj.Normal(), **options).mean

    step = 1e-4  # Every threshold is a multiple of it, or costs about this much.
    scores = step * (np.arange(-75_000, 75_000) + 0.5)
    # LAPACK spreads a large batch over XLA's threads, and two such calls at once can deadlock.
    values = lax.map(outputs, scores + SHIFT, batch_size=500)
    exact = step * scores * stats.norm.pdf(scores) @ values
    found = jax.jvp(means, (SHIFT,), (1.0,))[1]
    for name, of_runs, derivative in zip(table, found.T, exact, strict=True):
        assert of_runs.std() < 0.1 * max(abs(derivative), 1), name
        assert_unbiased(1 + of_runs - derivative, 1, rounding=step)
