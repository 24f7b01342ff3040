"""Robust PCA: a matrix as low rank plus sparse."""

from tracenorm_torch.robust.pca import RobustPCAResult, robust_pca

__all__ = ["RobustPCAResult", "robust_pca"]
