"""Other libraries' distributions are vetted, and then used, repaired or refused."""

import pickle
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from checks import assert_within_errors
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sslhs_jax as sj
from sslhs_jax._inputs import read_inputs

RANKS = np.array([2.0**-13, 0.013, 0.21, 0.52, 0.77, 0.993], np.float32).astype(float)


def quantiles(inputs, ranks=RANKS):
    checked = read_inputs(inputs)
    return jax.vmap(checked.quantile)(jnp.tile(jnp.asarray(ranks)[:, None], (1, checked.dim)))


def known(make, ranks=RANKS):
    return np.asarray(jax.jit(lambda: quantiles(make(1.0), ranks))(), float)[:, 0]


def traced(make, ranks=RANKS):
    return np.asarray(jax.jit(lambda one: quantiles(make(one), ranks))(1.0), float)[:, 0]


def assert_moments(inputs, mean, covariance):
    result = sj.estimate(
        lambda y: (y, jnp.outer(y, y)), inputs, key=0, budget=2_000, method=sj.MonteCarlo()
    )
    assert_within_errors(result, (np.array(mean), np.array(covariance) + np.outer(mean, mean)))


def halves():
    return dist.Categorical(np.array([0.5, 0.5]))


either_way = pytest.mark.parametrize("read", [known, traced])


@pytest.mark.usefixtures("float32")
@either_way
def test_large_counts_are_exact_in_float32(read):
    points = read(lambda one: dist.Binomial(200_000, 1e-4 * one))
    assert_array_equal(points, stats.binom(200_000, 1e-4).ppf(RANKS))


@either_way
def test_a_mixture_of_counts_that_lie_far_apart(read):
    rates = np.array([2.0, 3000.0])
    points = read(lambda one: dist.MixtureSameFamily(halves(), dist.Poisson(rates * one)))
    assert_array_equal(points, stats.poisson.ppf(2 * RANKS % 1, rates[(RANKS > 0.5) * 1]))


@either_way
def test_a_mixture_of_different_supports(read):
    def blend(one):
        parts = [dist.Normal(-3.0 * one, 1.0), dist.Exponential(1.0)]
        return dist.MixtureGeneral(halves(), parts, support=dist.constraints.real)

    points = read(blend)
    assert_allclose((stats.norm(-3).cdf(points) + stats.expon.cdf(points)) / 2, RANKS, rtol=1e-9)


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(
    ("read", "make", "exact"),
    [
        (known, dist.HalfNormal, stats.halfnorm()),
        (known, lambda one: dist.Levy(0.0, one), stats.levy()),
        (traced, lambda one: dist.Cauchy(0.0, one), stats.cauchy()),
    ],
)
def test_the_last_ranks_stay_in_their_own_tails(read, make, exact):
    ends = read(make, np.array([0.0, 1.0]))
    assert np.isfinite(ends).all()
    assert_allclose(exact.cdf(ends), [0, 1], atol=1e-6)


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_a_formula_that_fails_in_float32_is_repaired_or_gives_no_number():
    def far_tail(one):
        return dist.TruncatedNormal(0.0, one, low=-20.0, high=-15.0)

    assert_allclose(known(far_tail), stats.truncnorm(-20, -15).ppf(RANKS), rtol=1e-6)
    assert np.isnan(traced(far_tail)).all()
    with pytest.raises(ValueError, match=r"Input 0.*float32.*jax_enable_x64"):
        jax.grad(lambda one: quantiles(far_tail(one)).sum())(1.0)


def test_a_density_alone_serves_unless_it_is_traced():
    points = known(lambda one: dist.VonMises(0.0, 2.0))
    assert_allclose(stats.vonmises(2).cdf(points), RANKS, atol=1e-7)
    with pytest.raises(ValueError, match="neither `icdf` nor `cdf`"):
        traced(lambda one: dist.VonMises(0.0, one))


@pytest.mark.parametrize("witness", ["cdf", "pdf"])
def test_a_wrong_quantile_function_is_repaired(witness):
    exact = stats.gamma(2)
    wrong = SimpleNamespace(ppf=stats.gamma(2.1).ppf, **{witness: getattr(exact, witness)})
    assert_allclose(exact.cdf(quantiles(wrong)[:, 0]), RANKS, atol=1e-7)


def test_a_wrong_tail_is_repaired_when_it_is_drawn():
    def clipped(rank):
        return np.where(rank > 0.9999, np.inf, stats.norm.ppf(rank))

    points = quantiles(SimpleNamespace(ppf=clipped, cdf=stats.norm.cdf), [0.3, 1 - 1e-6])[:, 0]
    assert points[0] == stats.norm.ppf(0.3)
    assert_allclose(points[1], stats.norm.isf(1e-6), rtol=1e-4)


@pytest.mark.parametrize(
    ("witnesses", "cause"),
    [
        ({"mean": lambda: 1.0}, "it states"),
        ({"support": lambda: (0, np.inf)}, "against its support"),
        ({"cdf": lambda x: stats.norm.cdf(x) / 2}, "adds up to 0.5"),
    ],
)
def test_what_cannot_be_repaired_is_refused(witnesses, cause):
    with pytest.raises(ValueError, match=f"Input 1 cannot be sampled.*{cause}"):
        read_inputs([(0, 1), SimpleNamespace(ppf=stats.norm.ppf, **witnesses)])


@pytest.mark.parametrize(
    "sound",
    [
        stats.rv_discrete(values=([0.5, 1, 2.5], [0.2, 0.5, 0.3]))(),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]))(),
        stats.poisson(3, loc=0.5),
        stats.beta(0.05, 0.05),
    ],
)
def test_a_sound_quantile_function_is_used_as_it_is(sound):
    assert_array_equal(quantiles(sound)[:, 0], sound.ppf(RANKS))


@pytest.mark.slow
def test_chaospy():
    chaospy = pytest.importorskip("chaospy")
    independent = chaospy.J(chaospy.DiscreteUniform(0, 1), chaospy.Normal(10, 2))
    assert_array_equal(quantiles(independent)[:, 0], RANKS > 0.5)
    centre = chaospy.Normal(1, 1)
    dependent = chaospy.J(chaospy.Normal(centre, 1), centre)
    covariance = [[0.25, 0, 0, 0], [0, 4, 0, 0], [0, 0, 2, 1], [0, 0, 1, 1]]
    assert_moments([independent, dependent], [0.5, 10, 1, 1], covariance)
    with pytest.raises(ValueError, match=r"Input 0.*fractions.*in the model"):
        read_inputs(2 * chaospy.DiscreteUniform(0, 1))


def test_openturns():
    ot = pytest.importorskip("openturns")
    independent = ot.JointDistribution([ot.Poisson(3), ot.Uniform(0, 6)])
    dependent = ot.Normal([1, 1], ot.CovarianceMatrix([[2, 1], [1, 1]]))
    covariance = [[3, 0, 0, 0], [0, 3, 0, 0], [0, 0, 2, 1], [0, 0, 1, 1]]
    assert_moments([independent, dependent], [3, 3, 1, 1], covariance)
    assert read_inputs(independent).independent
    assert not read_inputs(dependent).independent


@pytest.mark.parametrize(
    "counts", [stats.randint(20_000_001, 20_000_011), (20_000_001, 20_000_001)]
)
def test_large_whole_numbers_are_exact_or_draw_a_warning(counts):
    assert quantiles([counts])[0, 0] == 20_000_001
    with jax.enable_x64(False), pytest.warns(UserWarning, match=r"Input 1.*float32.*enable_x64"):
        read_inputs([(0, 1), counts])


@pytest.mark.usefixtures("float32")
def test_traced_counts_that_float32_would_round_give_no_number():
    assert np.isnan(traced(lambda one: dist.Geometric(1e-8 * one))).all()


@pytest.mark.usefixtures("float32")
def test_counts_step_where_numpyro_does_so_that_saved_studies_go_on():
    counts = dist.Poisson(300.0)
    values = np.arange(280.0, 320.0)
    ranks = np.asarray(jax.jit(counts.cdf)(values))
    assert np.abs(ranks - stats.poisson(300).cdf(values)).max() > 5e-6
    points = known(lambda one: counts, np.concatenate([ranks - 1e-6, ranks + 1e-6]))
    assert_array_equal(points, np.concatenate([values, values + 1]))


@pytest.mark.usefixtures("float32")
@pytest.mark.slow
def test_counts_under_grad_and_vmap_in_float32():
    def mean(rate):
        inputs = read_inputs(dist.Poisson(rate))

        def weighted(rank):
            point = inputs.quantile(rank)
            return point[0] * jnp.exp(inputs.density_shift(rank, point))

        return jax.vmap(weighted)((np.arange(1_000.0)[:, None] + 0.5) / 1_000).mean()

    means, derivatives = jax.jit(jax.vmap(jax.value_and_grad(mean)))(jnp.array([3.0, 40.0]))
    assert_allclose(means, [3, 40], rtol=0.01)
    assert_allclose(derivatives, 1, rtol=0.1)


@pytest.mark.parametrize(
    ("scale", "shift"), [(1.0, 0.5), (1.0, 1000.1), (-1.0, 0.0), (-1.0, 2.25), (-0.5, 0.0)]
)
def test_openturns_counts_keep_their_values_when_shifted_or_mirrored(scale, shift):
    ot = pytest.importorskip("openturns")
    counts = stats.poisson(3).ppf(RANKS if scale > 0 else 1 - RANKS)
    points = quantiles(ot.Poisson(3) * scale + shift)[:, 0]
    assert_allclose(points, scale * counts + shift, rtol=1e-15)


def test_openturns_counts_whose_cdf_loses_mass_are_refused():
    ot = pytest.importorskip("openturns")
    with pytest.raises(ValueError, match=r"Input 0.*adds up to 0.95.*in the model"):
        read_inputs(ot.Poisson(3).sqr())


def test_masses_that_contradict_the_cdf_are_refused():
    three, four = stats.poisson(3), stats.poisson(4)
    with pytest.raises(ValueError, match=r"Input 0.*cdf does not fit"):
        read_inputs(SimpleNamespace(ppf=three.ppf, cdf=three.cdf, pmf=four.pmf))
    repaired = SimpleNamespace(ppf=four.ppf, cdf=three.cdf, pmf=three.pmf)
    assert_array_equal(quantiles(repaired)[:, 0], three.ppf(RANKS))


def test_a_whole_median_does_not_make_the_other_values_whole():
    law = stats.rv_discrete(values=([0.5, 1, 2.5], [0.2, 0.5, 0.3]))
    points = quantiles(SimpleNamespace(ppf=law.ppf, cdf=law.cdf, pmf=law.pmf))
    assert_array_equal(points[:, 0], law.ppf(RANKS))


@pytest.mark.parametrize(
    "joint", [stats.multivariate_t([0, 0], df=5), stats.dirichlet([1, 2]), stats.wishart(3, 1)]
)
def test_a_joint_without_quantiles_is_refused_by_name(joint):
    with pytest.raises(TypeError, match=r"Input 0.*no quantile function.*GaussianCopula"):
        read_inputs(joint)


def test_equal_scipy_inputs_share_compiled_code(compilations):
    def run(peak):
        problem = {"num_vars": 1, "names": ["a"], "bounds": [[1, 3, peak]], "dists": ["triang"]}
        return sj.estimate(lambda y: y["a"], problem, key=0, budget=999, method=sj.MonteCarlo())

    run(0.2)
    compilations.clear()
    assert_within_errors(run(0.2), 1.8)
    assert not compilations
    assert_within_errors(run(0.8), 2.2)


def test_changing_a_scipy_input_does_not_reach_an_equal_one():
    changed = stats.norm(loc=1.0)
    shared = read_inputs(changed)
    changed.kwds["loc"] = 5.0
    assert shared.quantile(jnp.array([0.5])) == 1
    assert read_inputs(changed).quantile(jnp.array([0.5])) == 5


def test_vetting_leaves_the_warning_filters_alone_even_for_a_moment():
    filters, seen = warnings.filters, []

    def ppf(rank):
        seen.append(warnings.filters is filters)
        return stats.gamma(2.1).ppf(rank)

    quantiles(SimpleNamespace(ppf=ppf, cdf=stats.gamma(2).cdf))
    assert seen
    assert all(seen)


@pytest.mark.parametrize("family", ["FoldedNormal", "Wald"])
def test_chaospy_leaves_the_global_random_state_alone(family):
    law = getattr(pytest.importorskip("chaospy"), family)(2)
    state = pickle.dumps(np.random.get_state())
    points = quantiles(law)
    assert_array_equal(points, quantiles(law))
    assert pickle.dumps(np.random.get_state()) == state
    assert_allclose(law.cdf(np.asarray(points[:, 0])), RANKS, atol=1e-9)
