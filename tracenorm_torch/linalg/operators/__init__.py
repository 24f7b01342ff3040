"""Matrices known through their products: dense, sparse, streamed, centred or factored."""

from tracenorm_torch.linalg.operators.base import LinearOperator, Sum, Transposed

__all__ = ["LinearOperator", "Sum", "Transposed"]  # released pickles look for them here
