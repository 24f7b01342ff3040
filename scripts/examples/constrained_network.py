"""Train a small network on the handwritten digits, with each weight matrix in a trace-norm ball at every step."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import tracenorm_torch as tn

RADIUS = 30.0


def main(steps: int = 1000) -> dict[str, float]:
    pixels, digits = load_digits(return_X_y=True)
    X, y = torch.tensor(pixels, dtype=torch.float32) / 16, torch.tensor(digits)
    torch.manual_seed(0)
    network = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    matrices, biases = ([p for p in network.parameters() if p.ndim == ndim] for ndim in (2, 1))
    optimizer = tn.optim.FrankWolfe([{"params": matrices, "radius": RADIUS}, {"params": biases, "lr": 0.1}], lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    largest_norm = 0.0
    for _ in range(steps):
        batch = torch.randint(1400, (128,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(X[batch]), y[batch]).backward()
        optimizer.step()
        schedule.step()
        largest_norm = max(largest_norm, *(torch.linalg.matrix_norm(W, "nuc").item() for W in matrices))

    accuracy = (network(X[1400:]).argmax(1) == y[1400:]).float().mean().item()
    return {"radius": RADIUS, "largest norm at any step": largest_norm, "test accuracy": accuracy}


if __name__ == "__main__":
    for name, value in main().items():
        print(f"{name}: {value:.3f}")
