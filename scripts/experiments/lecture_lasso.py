"""The lasso experiment of Cevher's lecture on coordinate descent, for every method.

½‖Ax − b‖² + 0.01·‖x‖₁, with a Gaussian A of 1000 × 500, 50 non-zeros of unit norm, and noise at 30 dB.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np

import tracenorm_torch as tn

ROWS, COLUMNS, NON_ZEROS, DECIBELS, LAM = 1000, 500, 50, 30, 0.01
METHODS = {
    "random, θ = 0": tn.RandomCoordinateDescent(),
    "random, θ = 1": tn.RandomCoordinateDescent(theta=1),
    "APPROX, no restarts": tn.AcceleratedCoordinateDescent(tau=25, restart=False),
    "APPROX": tn.AcceleratedCoordinateDescent(tau=25),
    "primal-dual, half of ℓ1 as h": tn.PrimalDualCoordinateDescent(),
    "default (Newton steps)": tn.CoordinateDescent(),
}


def lecture_data():
    random = np.random.default_rng(0)
    A, x = random.normal(size=(ROWS, COLUMNS)), np.zeros(COLUMNS)
    x[random.choice(COLUMNS, NON_ZEROS, replace=False)] = random.normal(size=NON_ZEROS)
    signal, noise = A @ x / np.linalg.norm(x), random.normal(size=ROWS)
    return A, signal + noise * np.linalg.norm(signal) / np.linalg.norm(noise) / 10 ** (DECIBELS / 20)


def solve(A, b, solver, **limits):
    """The package averages the loss over the rows, so its objective is the lecture's over ROWS."""
    penalty = {tn.penalties.L1(): LAM / ROWS}
    if isinstance(solver, tn.PrimalDualCoordinateDescent):  # with no h it would repeat the random method
        halves = {tn.penalties.L1(): LAM / ROWS / 2}
        return tn.solve_composite(A, b, penalty=halves, A=np.eye(COLUMNS), h=halves, solver=solver, **limits)
    return tn.solve_composite(A, b, penalty=penalty, solver=solver, **limits)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", default="lecture-lasso.png")
    out = parser.parse_args().out
    warnings.simplefilter("ignore", tn.ConvergenceWarning)  # runs are cut at 200 iterations
    A, b = lecture_data()
    optimum = solve(A, b, tn.CoordinateDescent(), tol=1e-10).objective
    figure, (by_iteration, by_time) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    for name, solver in METHODS.items():
        solve(A, b, solver, max_iter=1)  # loads the compiled code
        result = solve(A, b, solver, max_iter=200)
        lines = result.history
        excess = [max(ROWS * (line.objective - optimum), 1e-12) for line in lines]
        by_iteration.semilogy([line.iteration for line in lines], excess, label=name)
        by_time.loglog([line.seconds for line in lines], excess)
        print(f"{name}: gap {result.gap:.1e} after {result.iterations} iterations and {result.seconds:.2f} s")
    by_iteration.set(xlabel="iterations (passes over the coordinates)", ylabel="F(x) − F*")
    by_time.set(xlabel="seconds")
    by_iteration.legend(fontsize=8)
    figure.savefig(out, dpi=90)


if __name__ == "__main__":
    main()
