import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from drcc_jax.exceptions import InputError
from drcc_jax.opf.solution import PerConstraint
from drcc_jax.uncertainty import Formulation, get_formulation, multiplier

RANGES = {
    "gaussian": (0.5, "]"),
    "ra": (0.5, "]"),
    "ca": (0.25, "]"),
    "bm": (0.5, ")"),
    "log_concave": (0.5, ")"),
    "moment": (1, ")"),
    "symmetric": (0.5, ")"),
    "unimodal": (1, ")"),
    "symmetric_unimodal": (0.5, "]"),
}
EPS = np.array([0.001, 0.05, 0.12, 0.2, 0.25])


def test_the_papers_formulas():
    root = optimize.brentq(lambda d: np.exp(d) - d / 2 - 1, -5, -1, xtol=1e-15)
    assert_allclose(multiplier("gaussian", EPS), stats.norm.isf(EPS), rtol=1e-13)
    assert_allclose(multiplier("ra", EPS), stats.uniform(-1, 2).isf(EPS), rtol=1e-13)
    assert_allclose(multiplier("ca", EPS), 1 - 2 * np.log(1 - EPS) / root, rtol=1e-13)
    assert_allclose(multiplier("bm", EPS), np.ones(5))
    assert_allclose(multiplier("gaussian", 1e-20), stats.norm.isf(1e-20), rtol=1e-13)


def test_only_the_support_formulations_use_the_radius():
    using = {name for name in RANGES if get_formulation(name).uses_radius}
    assert using == {"ra", "ca", "bm", "log_concave"}


def test_a_larger_set_needs_a_larger_multiplier():
    for chain in (
        ("ra", "log_concave", "ca", "bm"),
        ("gaussian", "symmetric_unimodal", "symmetric", "moment"),
        ("symmetric_unimodal", "unimodal", "moment"),
    ):
        assert (np.diff([multiplier(name, EPS) for name in chain], axis=0) >= 0).all()


@pytest.mark.parametrize("name", RANGES)
def test_traced_values_and_slopes_are_right_inside_the_range_and_inert_outside(name):
    inside = RANGES[name][0] * np.array([0.02, 0.3, 0.6, 0.7, 0.98])
    outside = np.array([0, -0.1, RANGES[name][0] + 1e-9, 2, np.nan, np.inf])
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda eps: multiplier(name, eps))))
    values, slopes = both(np.r_[inside, outside])
    central = (multiplier(name, inside + 1e-6) - multiplier(name, inside - 1e-6)) / 2e-6
    assert_allclose(values[:5], multiplier(name, inside), rtol=1e-12)
    assert_allclose(slopes[:5], central, rtol=1e-6)
    assert np.isnan(values[5:]).all()
    assert (slopes[5:] == 0).all()


@pytest.mark.parametrize("name", RANGES)
def test_a_concrete_eps_out_of_range_raises_with_the_range(name):
    end, bracket = RANGES[name]
    for eps in [0, -0.1, end + 1e-9, np.nan, [0.05, 5], *[end] * (bracket == ")")]:
        with pytest.raises(InputError, match=rf"\(0, {end}\{bracket} for the '{name}'"):
            multiplier(name, eps)
    if bracket == "]":
        assert multiplier(name, end) >= 0


def test_a_python_float_raises_inside_jit():
    with pytest.raises(InputError, match="eps must be in"):
        jax.jit(lambda radius: radius * multiplier("ca", 0.3))(1.0)


def test_float32():
    with jax.enable_x64(False):
        single = {name: multiplier(name, EPS) for name in RANGES}
    for name, values in single.items():
        assert values.dtype == np.float32
        assert_allclose(values, multiplier(name, EPS), rtol=1e-6)


def test_shapes_are_kept():
    assert multiplier("bm", np.full((2, 3), 0.1)).shape == (2, 3)
    each = multiplier("ra", PerConstraint(0.1, 0.1, 0.2, 0.2, [0.05, 0.3], 0.1))
    assert_allclose(each.reserve_up, 0.6)
    assert_allclose(each.flow_max, [0.9, 0.4])


def test_a_formulation_of_ones_own():
    own = Formulation("own", lambda eps: -jnp.log(eps), False, eps_max=0.2, eps_max_included=True)
    assert_allclose(jax.grad(multiplier, argnums=1)(own, 0.2), -5)
    assert_allclose(jax.jit(multiplier, static_argnums=0)(own, 0.1), np.log(10))
    assert_allclose(multiplier(Formulation("3σ", lambda eps: 3, False), EPS), np.full(5, 3))
    with pytest.raises(InputError, match=r"\(0, 0.2\] for the 'own'"):
        multiplier(own, 0.3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: multiplier("cauchy", 0.1), "Unknown formulation 'cauchy'.*gaussian"),
        (lambda: multiplier(0.1, "ca"), "Unknown formulation"),
        (lambda: multiplier("ca", "0.1"), "eps must hold real numbers"),
        (lambda: multiplier("ca", None), "eps must hold real numbers"),
        (lambda: multiplier(Formulation("own", lambda eps: eps[:2], True), EPS), "elementwise"),
        (lambda: Formulation("", jnp.exp, True), "name"),
        (lambda: Formulation("own", 3.0, True), "function"),
        (lambda: Formulation("own", jnp.exp, 0.25), "uses_radius"),
        (lambda: Formulation("own", jnp.exp, True, eps_max=50), "eps_max"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
