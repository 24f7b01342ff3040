"""tn.fit beside other solvers of the same trace-norm problem, on a task with dense features.

Each peer runs until its objective is within 1e-3 of tn.fit's, or until its cap. It may overrun the cap to finish an
iteration. Weights are scored off the clock, in float64, and a peer that has no intercept is given the best one.
"""

import argparse
import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from isolation import run_alone
from printing import machine, table, table_row
from tasks import is_sparse, load

import tracenorm_torch as tn

EQUAL = 1.001
CAP_TIMES_OURS, SHORTEST_CAP = 20, 10.0
RESOLUTION = 1.25  # the ratio of one look at a peer's weights to the last, which is how finely its time is known


@dataclass
class Problem:
    """All after lam comes from tn.fit's answer."""

    task: Path
    lam: float
    good_enough: float = 0.0
    cap: float = math.inf
    radius: float = 0.0
    bias: list[float] | None = None  # for centred features


class Race:
    """A solver's view of its run. `X` is centred, which changes only the intercept."""

    def __init__(self, clock, problem):
        self.clock, self.problem, self.due, self.is_over = clock, problem, 0.0, False
        self.X, self.y, self.X_test, self.y_test = map(torch.from_numpy, load(problem.task))
        self.X_test -= (mean := self.X.mean(0))
        self.X -= mean
        self.shape = self.X.shape[1], int(self.y.max()) + 1

    def score(self, weights, bias=None):
        weights = torch.as_tensor(weights).detach().float()
        scores, norm = (self.X @ weights).double(), float(torch.linalg.svdvals(weights.double()).sum())
        bias = best_intercept(scores, self.y) if bias is None else bias.detach()
        objective = float(F.cross_entropy(scores + bias, self.y)) + self.problem.lam * norm
        accuracy = float(((self.X_test @ weights + bias).argmax(1) == self.y_test).double().mean())
        return {"objective": objective, "accuracy": accuracy, "radius": norm, "bias": bias.tolist()}

    def record(self, weights):
        facts = self.clock.report(lambda: self.score(weights()))
        self.due = min(RESOLUTION * facts["seconds"], self.problem.cap)
        self.is_over = facts["objective"] <= self.problem.good_enough or facts["seconds"] >= self.problem.cap
        return facts

    def offer(self, weights):
        if self.clock.seconds >= self.due:
            self.record(weights)


def best_intercept(scores, labels):
    """Iterative scaling: each class's probabilities come to sum to its count."""
    odds, counts = scores.softmax(1).clamp(min=1e-200), torch.bincount(labels).double()
    scale = torch.ones_like(counts)
    for _ in range(100):
        scale = counts / ((1 / (odds @ scale)) @ odds)
    return scale.log()


def ours(race, **options):
    race.clock.start()
    model = tn.fit(race.X, race.y, lam=race.problem.lam, seed=0, **options).model
    race.clock.report(lambda: race.score(model.left @ model.right.T, model.bias))


def proximal(race):
    problem = race.problem
    with warnings.catch_warnings(action="ignore", category=tn.ConvergenceWarning):
        stops = {"max_seconds": problem.cap, "callback": lambda line: line.objective <= problem.good_enough}
        ours(race, solver=tn.ProximalGradient(), **stops)


def spams_fista(race):
    """It has no callback, so it starts afresh with more iterations each time, and only that run's time counts."""
    import spams

    X, labels = np.asfortranarray(race.X), np.asfortranarray(race.y[:, None].float())
    curvature = float(race.X.var(0).sum()) / race.shape[1] / min(race.shape[0], 100)  # low: backtracking only raises it
    options = {"loss": "multi-logistic", "regul": "trace-norm", "lambda1": race.problem.lam, "L0": curvature}

    def attempt(iterations):
        race.clock.start()
        zero = np.zeros(race.shape, X.dtype, order="F")
        weights = spams.fistaFlat(labels, X, zero, max_it=iterations, it0=10**6, tol=0.0, gamma=2.0, **options)
        return race.record(lambda: weights)

    too_few, earlier_seconds, iterations = 0, 0.0, 1
    while (facts := attempt(iterations))["objective"] > race.problem.good_enough:
        if race.is_over:
            return
        each = max(facts["seconds"] - earlier_seconds, facts["seconds"] / 10) / (iterations - too_few)
        too_few, earlier_seconds = iterations, facts["seconds"]
        iterations += min(3 * iterations, math.ceil((1.05 * race.problem.cap - earlier_seconds) / each))
    while iterations > max(RESOLUTION * too_few, too_few + 1):  # bisect for the fewest that do
        middle = (too_few + iterations) // 2
        if attempt(middle)["objective"] <= race.problem.good_enough:
            iterations = middle
        else:
            too_few = middle


def copt_frank_wolfe(race):
    """Backtracking Frank-Wolfe on the ball of the right radius, with the right intercept, and gradients by torch."""
    import copt

    bias = torch.tensor(race.problem.bias)

    def value_and_gradient(flat):
        scores = torch.addmm(bias, race.X, torch.from_numpy(flat).view(race.shape).float()).requires_grad_()
        value = F.cross_entropy(scores, race.y, reduction="none").double().mean()
        return value.item(), (race.X.T @ torch.autograd.grad(value, scores)[0]).double().numpy().ravel()

    def watch(state):
        race.offer(lambda: (state["x"] + (state["step_size"] or 0.0) * state["update_direction"]).reshape(race.shape))
        return not race.is_over

    ball, zero = copt.constraint.TraceBall(race.problem.radius, race.shape), np.zeros(race.shape).ravel()
    race.clock.start()
    copt.minimize_frank_wolfe(value_and_gradient, zero, ball.lmo, jac=True, max_iter=10**7, tol=0, callback=watch)


def rlaopt_proximal(race):
    """Accelerated proximal gradient with backtracking. Scaling X and lam to a unit curvature halves its steps."""
    from rlaopt.atoms import MultinomialRegression, NucNorm
    from rlaopt.data import DataLoader, Dataset
    from rlaopt.expression import Variable
    from rlaopt.solvers import ProxGrad, ProxGradConfig

    torch.set_flush_denormal(True)  # a softmax over many classes underflows, and denormals slow the next product
    torch.manual_seed(0)
    scale = float(torch.svd_lowrank(race.X, q=1, niter=4)[1]) / len(race.y) ** 0.5
    weights = Variable(race.shape, name="beta")
    risk = MultinomialRegression(weights, DataLoader(Dataset(race.X / scale, race.y), batch_size=len(race.y)))
    objective = risk + NucNorm(weights, scaling=race.problem.lam / scale)
    solver, values = ProxGrad(objective, ProxGradConfig(use_acceleration=True)), objective.variable_values
    solver.step(values, solver.init_state(values))  # the first step loads many modules
    state = solver.init_state(values)
    race.clock.start()
    while not race.is_over:
        # With more classes than features its prox returns a transposed view, which it later fails to flatten.
        values, state = solver.step(values.apply(torch.Tensor.contiguous), state)
        race.offer(lambda values=values: values["beta"] / scale)


PEERS = {"proximal": proximal, "spams": spams_fista, "copt": copt_frank_wolfe, "rlaopt": rlaopt_proximal}


def solve(clock, solver, problem):
    solver(Race(clock, problem))


def cells(outcome, problem, our_objective):
    if outcome.status.startswith("failed") or not outcome.reports:
        return [outcome.status, "", ""]
    best = min(outcome.reports, key=lambda facts: facts["objective"])
    reached = [facts["seconds"] for facts in outcome.reports if facts["objective"] <= problem.good_enough]
    time = f"{min(reached):,.1f} s" if reached else f"not by {outcome.reports[-1]['seconds']:,.1f} s"
    return [time, f"{best['objective'] / our_objective - 1:+.2%}", f"{best['accuracy']:.1%}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", type=Path)
    parser.add_argument("--lam-ratio", type=float, default=0.05, help="default: %(default)s")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS), help="default: all")
    parser.add_argument("--cap", type=float, help=f"seconds for each peer; default: {CAP_TIMES_OURS} times tn.fit's")
    args = parser.parse_args()
    if is_sparse(args.task):
        parser.error(f"the peers take dense features, and those of {args.task} are sparse")
    lam = args.lam_ratio * tn.lambda_max(*load(args.task)[:2])
    outcome = run_alone(solve, ours, Problem(args.task, lam))
    if outcome.status != "done":
        raise SystemExit(f"tn.fit {outcome.status}")
    our = outcome.reports[0]
    cap = args.cap or max(CAP_TIMES_OURS * our["seconds"], SHORTEST_CAP)
    problem = Problem(args.task, lam, EQUAL * our["objective"], cap, our["radius"], our["bias"])
    print(f"{machine()}\n\n{args.task.name} at a lam ratio of {args.lam_ratio:g}, with a cap of {cap:,.0f} s\n")
    first = ["tn.fit, with its proof", f"{our['seconds']:,.1f} s", "", f"{our['accuracy']:.1%}"]
    print(table(["solver", "time to equal objective", "objective above ours", "accuracy"], [first]), flush=True)
    for name in args.peers:
        outcome = run_alone(solve, PEERS[name], problem, limit=2 * cap + SHORTEST_CAP)
        print(table_row([name, *cells(outcome, problem, our["objective"])]), flush=True)
