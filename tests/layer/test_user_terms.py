import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import drcc_jax as dj
from drcc_jax.backends.conic.cone_program import Cones
from drcc_jax.backends.conic.projections import project_on_dual
from tests.layer.literal import solve_literally
from tests.layer.systems import PAPER, approx, central_difference, meshed_system, random_statistics

SYSTEM = meshed_system()
MU, SIGMA_SQRT = random_statistics(SYSTEM, np.random.default_rng(0))
FLOOR = cp.Parameter(name="floor", nonneg=True, value=25.0)


def constraints(dispatch):
    return [dispatch.participation <= 0.4, cp.sum(dispatch.reserve_up) >= FLOOR]


def cost(dispatch):
    ramping = 0.2 * cp.norm(dispatch.generation - 50)
    return (
        ramping
        - 30 * cp.sum(cp.entr(dispatch.participation))
        + 0.1 * cp.sum_squares(dispatch.reserve_up)
    )


@functools.cache
def extended():
    return dj.DRCCLayer(SYSTEM, constraints=constraints, cost=cost)


def test_the_optimum_is_that_of_the_literal_model_with_the_same_terms():
    solution = extended()(MU, SIGMA_SQRT, 2.0, 1.0)
    expected = solve_literally(SYSTEM, MU, SIGMA_SQRT, 2.0, constraints, cost)
    assert solution.reserve_up.sum() == approx(25)
    assert solution.cost == approx(expected.cost, rel=1e-7)
    for field, value in vars(expected).items():
        np.testing.assert_allclose(getattr(solution, field), value, rtol=1e-4, atol=1e-3)


def test_gradients_in_statistics_and_in_the_users_parameter_with_an_infeasible_item():
    def outputs(point):
        factor, floor = point[3:12].reshape(3, 3), {"floor": point[13]}
        s = extended()(point[:3], factor, point[12], 1.0, parameters=floor, throw=False)
        values = jnp.concatenate([s.cost[None], s.generation, s.participation, s.reserve_up])
        return jnp.where(s.ok, values, 0)

    point = np.concatenate([MU, SIGMA_SQRT.ravel(), [2.0, 25.0]])
    expected = central_difference(outputs, point)
    with jax.enable_x64(False):
        jacobians = jax.jit(jax.vmap(jax.jacrev(outputs)))(np.stack([point, 50 * point]))
    np.testing.assert_allclose(jacobians[0], expected, rtol=1e-4, atol=1e-5)
    assert not jacobians[1].any()


def test_failures_are_named():
    with pytest.raises(dj.SolveError, match="infeasible"):
        extended()(MU, SIGMA_SQRT, 200.0, 1.0)
    with pytest.raises(dj.InputError, match=r"floor.*at least 0"):
        extended()(MU, SIGMA_SQRT, 2.0, 1.0, parameters={"floor": -1.0})
    with pytest.raises(dj.InputError, match="named 'flor'"):
        extended()(MU, SIGMA_SQRT, 2.0, 1.0, parameters={"flor": 1.0})
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.hessian(lambda r: extended()(MU, SIGMA_SQRT, r, 1.0).generation[0])(2.0)


def test_a_cone_on_a_users_bare_variable_is_not_dropped():
    """min ‖x‖² + [2, −2]ᵀx is −1 over x ≥ 0, and −2 if the layer loses the sign constraint."""
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2)
    layer = dj.DRCCLayer(
        PAPER.system,
        constraints=lambda _: [y >= 0],
        cost=lambda _: cp.sum_squares(x) + cp.sum_squares(y) + np.array([2, -2]) @ (x + y),
    )
    assert layer(PAPER.mu, PAPER.sigma_sqrt, 3.0, 1.0).cost == approx(5179.2198, abs=1e-3)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"cost": lambda d: -cp.sum_squares(d.generation)}, "not convex"),
        ({"cost": lambda d: d.generation}, "one number"),
        ({"constraints": lambda d: [True]}, "not a CVXPY constraint"),
        ({"constraints": lambda d: [d.generation[0] == cp.Variable(integer=True)]}, "integer"),
        ({"cost": lambda d: cp.lambda_max(cp.diag(d.generation))}, "semidefinite"),
        ({"constraints": []}, "take functions"),
        ({"cost": cost, "backend": "structured"}, "cvxpylayers"),
    ],
)
def test_unusable_terms_are_refused(terms, message):
    with pytest.raises(dj.InputError, match=message):
        dj.DRCCLayer(PAPER.system, **terms)


@pytest.mark.parametrize("cones", [Cones(1, 2, (3, 2), 0), Cones(0, 0, (), 2)])
def test_projections_are_orthogonal_and_have_the_right_jacobian(cones):
    size = cones.zero + cones.nonnegative + sum(cones.second_order) + 3 * cones.exponential
    for v in np.random.default_rng(0).normal(size=(40, size)):
        z, slope = project_on_dual(v, cones)
        assert z @ (v - z) == approx(0, abs=1e-12)
        expected = central_difference(lambda u: project_on_dual(u, cones)[0], v, 1e-6)
        np.testing.assert_allclose(slope.toarray(), expected, atol=1e-6)
