"""One loss of your own, used unchanged by conditional gradient, coordinate descent and the Newton path.

With one output the trace norm is the Euclidean norm, so all three can be asked for the same model.
"""

import torch

import tracenorm_torch as tn


class PseudoHuber(tn.losses.Loss):
    """Quadratic for small errors and linear for large ones, so that outliers count for little."""

    def forward(self, scores: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        return torch.sqrt(1 + (scores - targets) ** 2) - 1


def main() -> dict[str, torch.Tensor]:
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(200, 4, generator=generator, dtype=torch.float64)
    y = X @ X.new_tensor([2, -1, 0, 0.5]) + 0.1 * torch.randn(200, generator=generator)
    y[:10] += 50
    loss, ridge, lam = PseudoHuber(), tn.penalties.L2(), 0.01

    vector = tn.fit_linear(X, y, loss=loss, penalty=ridge, lam=lam, tol=1e-8)
    track = tn.newton_path(X, y, loss=loss, penalty=ridge, start=0.1, stop=lam)
    matrix = tn.fit(X, y[:, None], loss=loss, radius=float(vector.coef.norm()), tol=1e-8, seed=0)
    return {
        "conditional gradient": matrix.model.weight.detach()[0],
        "coordinate descent": vector.coef,
        "Newton path": track.coefs[-1],
    }


if __name__ == "__main__":
    for method, coefficients in main().items():
        print(f"{method:>20}: {coefficients.numpy().round(4)}")
