"""The code in a case file. Expected values follow MATLAB's documented rules."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drcc_jax.exceptions import InputError
from drcc_jax.grid import read_grid
from drcc_jax.grid.matlab import values
from drcc_jax.grid.matlab.scanner import Scanner
from drcc_jax.grid.matlab.statements import run_program
from tests.grid.cases import THREE_BUSES

FIRST_ADDED_LINE = THREE_BUSES.count("\n") + 1


@pytest.fixture(scope="module")
def read_with(tmp_path_factory):
    path = tmp_path_factory.mktemp("matlab") / "three.m"

    def read(code):
        path.write_text(THREE_BUSES + code, encoding="utf-8")
        return read_grid(path)

    return read


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = 50/3*2", [[100 / 3]]),
        ("x = -2^2 + 2^-1 + 2^3^2", [[60.5]]),
        ("x = 1 - 2 - 3", [[-4]]),
        ("x = [1 -2, 3 - 4 5-6 +7]", [[1, -2, -1, -1, 7]]),
        ("a = 2; x = [a (3) a(1) -a]", [[2, 3, 2, -2]]),
        ("x = [1 2 ... more\n 3; 4 5 6 % note ] ;\n]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [1d2 .5 2. 1E-1 -Inf]", [[100, 0.5, 2, 0.1, -np.inf]]),
        ("x = 1./[2 4]", [[0.5, 0.25]]),
        ("x = [1 2]' * [3 4]", [[3, 4], [6, 8]]),
        ("a = [1; 2]; x = [a' a']", [[1, 2, 1, 2]]),
        ("x = [0:0.1:0.3 3:-1:2]", [[0, 0.1, 0.2, 0.3, 3, 2]]),
        ("x = 1:2+1", [[1, 2, 3]]),
        ("a = [1 2; 3 4]; x = [a(2) a(end) a(end, 1) a(1, end-1)]", [[3, 4, 3, 1]]),
        ("a = [1 2; 3 4]; x = a(:)", [[1], [3], [2], [4]]),
        ("a = [1 2; 3 4]; x = a(a > 1)", [[3], [2], [4]]),
        ("a = [5; 6; 7]; x = a([3 1])", [[7], [5]]),
        ("x = [1 2; 3 4]; x(x(:, 1) == 3, :) = 0", [[1, 2], [0, 0]]),
        ("x = [1 2]; x(end+1, :) = [3 4]; x(1, 3) = 9", [[1, 2, 9], [3, 4, 0]]),
        ("x(3) = 1", [[0, 0, 1]]),
        ("x = [1 2; 3 4]; x(1, :) = []", [[3, 4]]),
        ("x = [1 2]; y = x; y(1) = 9", [[1, 2]]),
        ("s.a = [1 2]; t = s; t.a(1) = 9; x = s.a", [[1, 2]]),
        ("x = [1 2] > 1; x(1) = 0.5", [[0.5, 1]]),
        ("x = (1 > 0) + (2 > 0) + ~0", [[3]]),
        ("x = round([0.5 2.5 -0.5])", [[1, 3, -1]]),
        ("x = [sum([1 2; 3 4]) sum([1 2]) max([1 5], 3) min([4 NaN])]", [[4, 6, 3, 3, 5, 4]]),
        ("x = [size(zeros(2, 3)) numel(ones(2)) find([0 1 1])]", [[2, 3, 4, 2, 3]]),
        ("x = 0; for k = 1:3, x = x + k; end", [[6]]),
        ("if 0, x = 1; elseif 1 && ~0, x = 2; else x = 3; end", [[2]]),
        ("s.a = 1; if nargin < 1 && isfield(s, 'a'), x = 4; end", [[4]]),
        ("x = 1; if 1 || undefined, return; end\nx = 2", [[1]]),
        ("x = 1;\n%{\nx = 2;\n%{\n%}\nx = 3;\n%}", [[1]]),
        ("s = 'it''s 100% ]'; x = 1", [[1]]),
        ("define_constants; x = [PD PMAX BR_X ANGMIN COST REF]", [[3, 9, 4, 12, 5, 3]]),
        ("[~,~,~,~,~,~,~,~,~,~,~,a,~,~,~,~,~,b] = idx_brch; x = [a b]", [[14, 12]]),
        ("clear all; clc\nc = idx_dcline; x = c.LOSS1", [[17]]),
    ],
)
def test_expressions_and_statements(code, expected):
    result = run_program(Scanner(code))[1].variables["x"]
    assert result.shape == np.shape(expected)
    np.testing.assert_allclose(result, expected)


def test_a_conversion_after_the_tables_is_applied_and_noted(read_with):
    grid = read_with("mpc.bus(:, [3 4]) = mpc.bus(:, [3 4]) / 1e3;")
    assert grid.buses.load.tolist() == [0, 0.06, 0.09]
    assert f"line {FIRST_ADDED_LINE}" in grid.notes[0]


@pytest.mark.parametrize(
    "code",
    [
        "stamp = datestr(now);",
        "fprintf('%d buses\\n', size(mpc.bus, 1));",
        "if 0\n mpc = scale_load(2, mpc);\nend",
        "mpc = toggle_dcline(mpc, 'on');",
        "end\n\nfunction helper\nmpc.bus(:, 3) = 0;\nend",
    ],
)
def test_code_that_leaves_the_data_alone_is_passed_over(read_with, code):
    assert read_with(code).buses.load.tolist() == [0, 60, 90]


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("mpc = scale_load(2, mpc);", "scale_load"),
        ("mpc = scale_load(2, mpc);\nmpc.bus(1, 3) = 4;", "scale_load"),
        ("k = rand(1);\nmpc.bus(:, 3) = k;", "rand"),
        ("[mpc, extra] = modify(mpc);", "several outputs"),
        ("eval('mpc.baseMVA = 1');", "eval"),
        ("unused = evalc('mpc.baseMVA = 1');", "eval"),
        ("more_changes", "more_changes"),
        ("load other.mat", "not expected"),
        ("while 1, end", "while"),
        ("if exist('x'), mpc.baseMVA = 1; end", "exist"),
        ("mpc.baseMVA = sqrt(-4);", "not a real number"),
        ("mpc.baseMVA = 2i;", "not expected"),
        ("mpc.baseMVA = 100,5;", "not a statement"),
        ("mpc.baseMVA = [1 2] / [3 4];", "one number"),
        ("mpc.bus(:, 3) = [1 2];", "differ in size"),
        ("mpc.bus(:, 3) = mpc.bus(:, 99);", "past the end"),
        ("mpc.bus(0, 3) = 1;", "whole number"),
        ("mpc.bus = zeros(1e6, 1e6);", "more than 30,000,000"),
        ("mpc.bus(1e7, 1e7) = 1;", "more than 30,000,000"),
        ("mpc.bus = 1:Inf;", "more than 30,000,000"),
        ("mpc.bus = [1 2 3; 1 2; 4 5 6];", "2 values where others have 3"),
        ("mpc.bus = [1 2 3", "never closed"),
        ("%{\nmpc.baseMVA = 1;", "never closed"),
        ("if 1", "no end"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_its_line(read_with, code, cause):
    with pytest.raises(InputError, match=f"Line {FIRST_ADDED_LINE}\\b.*{cause}"):
        read_with(code)


def test_a_shell_command_is_not_run(read_with, tmp_path):
    with pytest.raises(InputError, match="system"):
        read_with(f"system('touch {tmp_path / 'ran'}');")
    assert not (tmp_path / "ran").exists()


def test_long_loops_and_deep_nesting_are_refused(read_with, monkeypatch):
    monkeypatch.setattr(values, "_MAX_WORK", 5_000_000)
    with pytest.raises(InputError, match="computes too much"):
        read_with("for i = 1:1e5, for j = 1:1e5, end, end")
    with pytest.raises(InputError, match="nested too deeply"):
        read_with("x = " + "(" * 2000 + "1" + ")" * 2000)


@pytest.mark.parametrize(("rows", "limit"), [(1_000_001, "1,000,000 rows"), (2_000_001, "lines")])
def test_tables_and_files_past_their_limits_are_refused(read_with, rows, limit):
    with pytest.raises(InputError, match=limit):
        read_with("x = [\n" + "1\n" * rows + "];")


PIECES = (
    "mpc.bus mpc.gen mpc.baseMVA mpc x = = ( ) [ ] { } : , ; end 1 2 0 [] ' - * / ^ > zeros size"
)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES.split()), max_size=9))
def test_any_code_gives_a_grid_or_an_input_error(read_with, pieces):
    try:
        assert read_with("mpc.bus" + "".join(pieces)).base_mva > 0
    except InputError as error:
        assert "three.m" in str(error)
