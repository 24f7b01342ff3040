"""Bound, objective and lambda_max against independent float64, at sizes that are solved in float32."""

import runpy
from pathlib import Path

import pytest

SWEEP = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "experiments" / "certificate_sweep.py"))
# Between them, these seeds draw every layout, number type, order, offset, kind of weights, loss and penalty.
SEEDS = [0, 2, 5, 6, 8, 24, 25, 37]
YEARS = {"dtype": "f4", "offset": (2019, 3), "loss": "multinomial", "standardize": True, "extra": None}


def test_the_seeds_draw_every_choice():
    cases = [SWEEP["draw_case"](seed) for seed in SEEDS] + [SWEEP["draw_case"](22) | YEARS]
    for name, choices in SWEEP["CHOICES"].items():
        assert {case[name] for case in cases} == set(choices), name


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_hard_case_has_a_true_certificate(seed, monkeypatch):
    monkeypatch.setattr("tracenorm_torch.matrix.data.precision._SMALL", 0)
    errors, result = SWEEP["check"](SWEEP["draw_case"](seed), rows=20_000)  # more than one sum takes in one piece
    assert result.converged
    assert errors.failures() == []


@pytest.mark.parametrize(("layout", "rows"), [("dense", 300_000), ("sparse", 53_000)])
def test_many_sorted_rows_with_a_column_of_years(layout, rows):
    errors, result = SWEEP["check"](SWEEP["draw_case"](22) | YEARS | {"layout": layout, "weights": "equal"}, rows)
    assert result.converged
    assert errors.failures() == []


@pytest.mark.parametrize("extra", [None, "both"])
def test_a_probabilistic_bound_is_true(extra):
    case = SWEEP["draw_case"](22) | YEARS | {"extra": extra, "lam_ratio": 0.3}
    errors, result = SWEEP["check"](case, rows=7000, probabilistic=True)
    assert result.converged
    assert result.probabilistic
    assert errors.failures() == []
