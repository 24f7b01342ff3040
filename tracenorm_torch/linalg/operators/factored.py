"""A matrix kept as two thin factors."""

import torch
from torch import Tensor

from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.small import eigh, placed, svd, svdvals

_LARGE = 512


class Factored(LinearOperator):
    """The matrix left @ right.T, kept as its two thin factors.

    Args:
        left: (d, r). The factors are not copied.
        right: (k, r).

    Raises:
        ValueError: If the factors are not matrices of one width.
    """

    def __init__(self, left: Tensor, right: Tensor) -> None:
        if left.ndim != 2 or right.ndim != 2 or left.shape[1] != right.shape[1]:
            raise ValueError(f"factors must be (d, r) and (k, r), not {tuple(left.shape)} and {tuple(right.shape)}")
        self.left, self.right = left, right
        self.shape, self.dtype, self.device = (len(left), len(right)), left.dtype, left.device

    @classmethod
    def zeros(cls, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> "Factored":
        """The zero matrix of shape (d, k), whose factors have no columns."""
        return cls(*(torch.zeros(size, 0, dtype=dtype, device=device) for size in shape))

    @property
    def rank(self) -> int:
        """The factors' width, which bounds the matrix's rank."""
        return self.left.shape[1]

    def matmul(self, block: Tensor) -> Tensor:
        return self.left @ (self.right.T @ block)

    def rmatmul(self, block: Tensor) -> Tensor:
        return self.right @ (self.left.T @ block)

    def to_dense(self) -> Tensor:
        return self.left.clone() if is_large_identity(self.right) else self.left @ self.right.T

    def __add__(self, other: "Factored") -> "Factored":
        return Factored(torch.cat([self.left, other.left], 1), torch.cat([self.right, other.right], 1))

    def __mul__(self, scale: float) -> "Factored":
        return Factored(self.left, self.right * scale)

    def svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """U (d, r), S (r,) and Vh (r, k), from the factors."""
        left, right = torch.linalg.qr(self.left), torch.linalg.qr(self.right)
        inner = svd(placed(left.R, self.rank) @ placed(right.R, self.rank).T)
        inner_left, values, inner_right = (part.to(self.device, self.dtype) for part in inner)
        return left.Q @ inner_left, values, inner_right @ right.Q.T

    def singular_values(self) -> Tensor:
        """All r, in falling order, in float64 on the host."""
        return svdvals(_gram_root(self.left) @ _gram_root(self.right).T)

    def trace_norm(self) -> float:
        """The sum of the singular values."""
        return float(self.singular_values().sum())


def is_large_identity(factor: Tensor) -> bool:
    """Whether a factor only makes the other one count as dense weights, so that a CPU can spare products with it."""
    size, is_traced = len(factor), factor.requires_grad and torch.is_grad_enabled()
    if not _LARGE <= size == factor.shape[1] or factor.device.type != "cpu" or is_traced:
        return False
    return bool((factor.diagonal() == 1).all()) and int(factor.count_nonzero()) == size


def balance(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Small matrices A and B, and the singular values S, such that left @ A = U √S and right @ B = V √S.

    It returns (A, S, B) in float64, without values at rounding level. A and B stay on a GPU if they are wide. Anything
    linear in a factor, such as X @ left, follows along by the same small matrix.
    """
    left_root, right_root = _gram_root(left), _gram_root(right)
    inner_left, values, inner_right = svd(left_root @ right_root.T)
    size = float((left_root.norm(dim=0) * right_root.norm(dim=0)).norm())
    keep = values > 4 * torch.finfo(left.dtype).eps * size
    inner_left, values, inner_right = inner_left[:, keep], values[keep], inner_right.T[:, keep]
    roots = values.sqrt().to(inner_left)
    return right_root.T @ inner_right / roots, values, left_root.T @ inner_left / roots


def _gram_root(factor: Tensor) -> Tensor:
    """R with RᵀR = factorᵀ factor, placed by the factor's width."""
    if factor.dtype == torch.float64 or len(factor) <= 4 * factor.shape[1]:
        return placed(torch.linalg.qr(factor.double(), mode="r").R, factor.shape[1])
    # Squaring costs half of float64's digits, which leaves all that a float32 factor has; it is much faster than QR.
    precise = factor.double()
    gram = placed(precise.T @ precise)
    norms = gram.diagonal().sqrt().clamp(min=1e-150)
    squares, vectors = eigh(gram / norms / norms[:, None])
    return (vectors * squares.clamp(min=0).sqrt().to(vectors)).T * norms
