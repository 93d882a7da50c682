import numpy as np
import pytest
from numpy.testing import assert_allclose

import drcc_jax as dj
from experiments.case_study import data, paper
from experiments.case_study.__main__ import main
from experiments.case_study.conclusions import conclusions
from experiments.case_study.study import case_study


@pytest.fixture(scope="module")
def matched():
    return case_study("structured").run(dj.synthetic_errors(10_000, kind="paper"))


def csv_file(folder, errors):
    path = folder / "errors.csv"
    header = ",".join(["north", "south", "east"][: errors.shape[1]])
    np.savetxt(path, errors, delimiter=",", header=header, comments="")
    return str(path)


def test_the_matched_set_gives_table_one_within_two_percent(matched):
    for (name, eps), by_size in paper.COSTS.items():
        assert_allclose(matched.costs[name, eps, 5000].mean(), by_size[-1][1], rtol=0.02)
    for eps in paper.COST_EPS:
        costs = [matched.costs[name, eps, 5000] for name in ("gaussian", "ra", "ca", "bm")]
        assert (np.diff(costs, axis=0) > 0).all()


def test_gaussian_alone_misses_the_joint_target(matched):
    assert matched.reliabilities["gaussian", 0.05, 5000].max() < 0.95
    for name in ("ra", "ca", "bm"):
        assert matched.reliabilities[name, 0.05, 5000].min() > 0.99


def test_the_sweep_has_the_shape_of_figure_four(matched):
    assert np.ptp(matched.sweep_cost["bm"]) < 1e-6
    for name in ("gaussian", "ra", "ca"):
        assert (np.diff(matched.sweep_cost[name]) < 0).all()
        assert (np.diff(matched.sweep_generation_share[name]) > 0).all()


def test_outliers_are_set_aside_and_the_verdicts_follow_the_numbers(matched):
    assert len(matched.inliers) == 9990
    # The matched set is a Student's t, so the first conclusion, log-concavity, is false of it.
    assert list(conclusions(matched).values()) == [False] + [True] * 7


def test_real_errors_are_scaled_to_the_papers_spread():
    pytest.importorskip("dispatches_data")
    errors = data.load("rts-gmlc", None, scale=True, seed=0).errors
    assert errors.shape == (8784, 2)
    assert_allclose(errors.sum(axis=1).std(), 5.3, rtol=0.01)


def test_a_short_file_too_wild_for_the_grid_is_reported_as_such(tmp_path, capsys):
    path = csv_file(tmp_path, dj.synthetic_errors(1500, sites=3, std=70))
    arguments = ["--errors", path, "--columns", "north", "east", "--unscaled"]
    assert main([*arguments, "--out", str(tmp_path)]) == 0
    text = (tmp_path / "file" / "tables.md").read_text(encoding="utf-8")
    assert text in capsys.readouterr().out
    for phrase in ("no solution", "needs at least 6000 rows", "cannot be judged"):
        assert phrase in text
    assert "nan" not in text.split()
    for number in (2, 3, 4):
        assert (tmp_path / "file" / f"figure{number}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        (dj.synthetic_errors(100), "at least 1500 rows"),
        (dj.synthetic_errors(1500, sites=3), "--columns"),
        (dj.synthetic_errors(1500, sites=1) * [1, -1], "constant"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, capsys, errors, cause):
    assert main(["--errors", csv_file(tmp_path, errors), "--out", str(tmp_path / "out")]) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
