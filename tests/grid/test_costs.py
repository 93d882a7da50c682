import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drcc_jax.exceptions import InputError
from drcc_jax.grid import read_grid
from tests.grid.cases import three_buses


def with_cost(*row, status=1):
    """The three-bus case with this cost for its first generator, padded with zeros."""
    gencost = np.zeros((2, len(row) + 3))
    gencost[0, : len(row)], gencost[1, :6] = row, [2, 0, 0, 2, 30, 0]
    case = three_buses(gencost=gencost)
    case["gen"][0, 7] = status
    return read_grid(case)


def terms(grid):
    costs = grid.generators.costs
    return [costs.quadratic[0], costs.linear[0], costs.constant[0]]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ((2, 0, 0, 0), [0, 0, 0]),
        ((2, 0, 0, 1, 9), [0, 0, 9]),
        ((2, 0, 0, 2, 20, 9), [0, 20, 9]),
        ((2, 0, 0, 3, 0.5, 20, 9), [0.5, 20, 9]),
        ((2, 0, 0, 5, 0, 0, 0.5, 20, 9), [0.5, 20, 9]),
        ((1, 0, 0, 2, 10, 300, 20, 500), [0, 20, 100]),
        ((1, 0, 0, 3, 0.1, 0.3, 0.2, 0.6, 0.7, 2.1), [0, 3, 0]),
        ((1, 0, 0, 3, 0, 0, 0, 0, 0, 0), [0, 0, 0]),
    ],
)
def test_polynomials_and_straight_curves(row, expected):
    grid = with_cost(*row)
    assert terms(grid) == pytest.approx(expected, abs=1e-12)
    assert grid.generators.costs.curves[0] is None
    assert grid.notes == ()


def test_collinear_and_repeated_points_are_merged():
    grid = with_cost(1, 0, 0, 5, 0, 0, 10, 100, 20, 200, 20, 200, 30, 500)
    assert grid.generators.costs.curves[0].tolist() == [[0, 0], [20, 200], [30, 500]]


def test_a_curve_dented_by_rounding_is_repaired_with_a_note():
    grid = with_cost(1, 0, 0, 4, 0, 0, 10, 100.01, 20, 200, 30, 500)
    assert grid.generators.costs.curves[0].tolist() == [[0, 0], [20, 200], [30, 500]]
    assert "generator 1" in grid.notes[0] and "at most 0.01" in grid.notes[0]


UNUSABLE = [
    ((1, 0, 0, 3, 0, 0, 10, 300, 20, 400), "not convex: at 10 MW"),
    ((1, 0, 0, 3, 0, 0, 10, 100, 10, 400), "do not rise"),
    ((2, 0, 0, 3, -0.1, 20, 0), "not convex"),
    ((2, 0, 0, 4, 0.001, 0, 20, 0), "degree 3"),
    ((2, 0, 0, 2, np.nan, 0), "not a finite number"),
    ((2, 0, 0, 9, 1, 1), "as many values"),
    ((3, 0, 0, 2, 1, 1), "model 1 or 2"),
]


@pytest.mark.parametrize(("row", "message"), UNUSABLE)
def test_an_unusable_cost_is_refused_by_generator_unless_it_is_idle(row, message):
    with pytest.raises(InputError, match=message) as caught:
        with_cost(*row)
    assert "generator 1 at bus 10" in str(caught.value)
    assert np.isnan(terms(with_cost(*row, status=0))[1])


def test_rows_for_reactive_power_are_left_aside():
    active = three_buses()["gencost"]
    grid = read_grid(three_buses(gencost=np.vstack([active, -active])))
    assert grid.generators.costs.linear.tolist() == [20, 30]
    assert "reactive" in grid.notes[0]


def test_a_wrong_number_of_cost_rows_is_refused():
    with pytest.raises(InputError, match="1 rows where 2 are needed"):
        read_grid(three_buses(gencost=[[2, 0, 0, 2, 1, 0]]))


def test_a_case_without_costs_loads():
    grid = read_grid(three_buses(gencost=[]))
    assert np.isnan(grid.generators.costs.linear).all()
    assert "linear_cost" in grid.notes[0]


@given(
    st.lists(st.tuples(st.floats(5, 80), st.sampled_from([0, 0, 0.5, 7])), min_size=1, max_size=8)
)
def test_a_rounded_convex_curve_keeps_its_values_and_gets_rising_slopes(segments):
    widths, rises = np.array(segments).T
    mw = np.cumsum(np.r_[10, widths])
    cost = np.round(np.cumsum(np.r_[50, widths * (12.3456 + np.cumsum(rises))]), 2)
    grid = with_cost(1, 0, 0, len(mw), *np.column_stack([mw, cost]).ravel())
    curve = grid.generators.costs.curves[0]
    read = np.polyval(terms(grid), mw) + (0 if curve is None else np.interp(mw, *curve.T))
    np.testing.assert_allclose(read, cost, atol=0.0101)
    if curve is not None:
        assert (np.diff(np.diff(curve[:, 1]) / np.diff(curve[:, 0])) > 0).all()
