"""Train a linear head with AdamW and with Frank-Wolfe for the same number of epochs, and compare test accuracies.

python scripts/benchmarks/frank_wolfe.py FEATURES.npz

The archive holds X_train, y_train, X_test and y_test, with classes numbered from 0. Each method's settings are chosen
on a fifth of the training rows. The head is then trained on all of them, and scored once on the test rows.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

import tracenorm_torch as tn

BATCH_SIZE = 128
MakeOptimizer = Callable[[nn.Linear], torch.optim.Optimizer]


def make_adamw(head: nn.Linear, lr: float) -> torch.optim.Optimizer:
    return torch.optim.AdamW(head.parameters(), lr)


def make_frank_wolfe(head: nn.Linear, lr: float, radius: float, atoms: int) -> torch.optim.Optimizer:
    groups = [{"params": [head.weight], "radius": radius}, {"params": [head.bias], "lr": 0.1}]
    return tn.optim.FrankWolfe(groups, lr, atoms=atoms)


def train(make: MakeOptimizer, X: Tensor, y: Tensor, classes: int, epochs: int) -> nn.Linear:
    torch.manual_seed(0)
    head = nn.Linear(X.shape[1], classes)
    optimizer = make(head)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * math.ceil(len(X) / BATCH_SIZE))
    for _ in range(epochs):
        for rows in torch.randperm(len(X)).split(BATCH_SIZE):
            optimizer.zero_grad()
            nn.functional.cross_entropy(head(X[rows]), y[rows]).backward()
            optimizer.step()
            schedule.step()
    return head


def measure_accuracy(head: nn.Linear, X: Tensor, y: Tensor) -> float:
    return float((head(X).argmax(1) == y).float().mean())


def main(path: str, epochs: int) -> None:
    with np.load(path) as data:
        X, X_test = (torch.tensor(data[name]).float() for name in ("X_train", "X_test"))
        y, y_test = (torch.tensor(data[name]).long() for name in ("y_train", "y_test"))
    classes = int(y.max()) + 1
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
    held_out, kept = order.tensor_split([len(X) // 5])

    methods = {"AdamW": [partial(make_adamw, lr=lr) for lr in (0.01, 0.03, 0.1, 0.3)]}
    for atoms in (1, 32):
        methods[f"FrankWolfe, atoms={atoms}"] = [
            partial(make_frank_wolfe, lr=lr, radius=radius, atoms=atoms)
            for radius in (300, 1000, 3000, 10_000)
            for lr in (0.003, 0.01)
        ]
    for name, candidates in methods.items():
        scores = []
        for make in candidates:
            scores.append(measure_accuracy(train(make, X[kept], y[kept], classes, epochs), X[held_out], y[held_out]))
            print(f"  {make.keywords}: {scores[-1]:.1%} held out")
        best = candidates[int(np.argmax(scores))]
        head = train(best, X, y, classes, epochs)
        norm = torch.linalg.matrix_norm(head.weight, "nuc")
        print(f"{name}, {best.keywords}: {measure_accuracy(head, X_test, y_test):.1%} on test, trace norm {norm:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path")
    parser.add_argument("--epochs", type=int, default=10)
    main(**vars(parser.parse_args()))
