"""The examples of Cevher's lecture on coordinate descent (Advanced Topics in Data Sciences, lecture 7).

    python scripts/examples/recipes.py

Losses are averaged over the n rows, so a weight on a summed loss is rescaled by n.
"""

import numpy as np
from scipy import sparse

import tracenorm_torch as tn
from tracenorm_torch.losses import Logistic, SquaredHinge
from tracenorm_torch.penalties import L1, L2, Box, Lq, TotalVariation

random = np.random.default_rng(0)
n, p = 60, 16
X = random.normal(size=(n, p))
b = X[:, :6].sum(1) + random.normal(size=n)
y = np.sign(b)

# The lasso: ½‖Xx − b‖² + λ‖x‖₁, with λ = 6.
lasso = tn.fit_linear(X, b, penalty=L1(), lam=6 / n, intercept=False)

# An SVM with the squared hinge: C·Σ max(0, 1 − yᵢ(xᵀXᵢ + bias))² + ½‖x‖².
C = 0.5
svm = tn.fit_linear(X, y, loss=SquaredHinge(), penalty=L2(), lam=1 / (C * n))

# A kernel SVM with a bias, in the dual: ½ Σ αᵢαⱼyᵢyⱼKᵢⱼ − Σ αᵢ over 0 ≤ α ≤ C, with yᵀα = 0.
# The constraint's multiplier is the bias.
K = np.exp(-((X[:, None] - X) ** 2).sum(2) / p)
dual = tn.solve_composite(quadratic=np.outer(y, y) * K, linear=-np.ones(n), penalty=Box(0, C), A=y[None], h=Box(0, 0))
decisions = K @ (y * dual.x.numpy()) + dual.multipliers.item()

# Logistic regression with an ℓq penalty: the mean of log(1 + exp(−yᵢ·xᵀXᵢ)), plus λ·Σ|xⱼ|^q.
logistic = tn.fit_linear(X, y, loss=Logistic(), penalty=Lq(1.5), lam=0.02, intercept=False)

# Semi-supervised learning: Σ (xᵢ − yᵢ)² over the labelled nodes, plus 0.1·xᵀLx for a graph's Laplacian L.
# Expanding the squares gives a quadratic term, a linear term, and a constant that `objective` leaves out.
laplacian = sparse.csgraph.laplacian(sparse.csr_array(np.where(K > 0.2, K, 0)))
labelled = (np.arange(n) < 15).astype(float)
spread = tn.solve_composite(quadratic=2 * (sparse.diags_array(labelled) + 0.1 * laplacian), linear=-2 * labelled * y)

# A relaxed linear programme: cᵀx + 10·‖Ax − d‖² over x ≥ 0.
# `A=A, h=Box(d, d)` in place of the two scaled arrays solves the programme itself.
A, c = X[:5], 1 + random.random(p)
d, scale = A @ random.random(p), np.sqrt(2 * 10 * len(A))
relaxed = tn.solve_composite(scale * A, scale * d, linear=c, penalty=Box(0, np.inf))

# Least squares for a 4 × 4 image: ½‖Xx − b‖² + 6·(0.3·‖x‖₁ + 0.7·TV(x)).
penalty = {L1(): 0.3, TotalVariation((4, 4)): 0.7}
image = tn.fit_linear(X, b, penalty=penalty, lam=6 / n, intercept=False, solver=tn.PrimalDualCoordinateDescent())

if __name__ == "__main__":
    for name in ("lasso", "svm", "dual", "logistic", "spread", "relaxed", "image"):
        result = globals()[name]
        print(f"{name}: {result.status}, objective {result.objective:.6g}")
