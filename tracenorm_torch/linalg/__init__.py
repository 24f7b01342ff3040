"""Linear operators, factored matrices and randomized decompositions."""

from tracenorm_torch.linalg.decompositions.partial_svd import PartialSVD, svd
from tracenorm_torch.linalg.decompositions.pivoting import (
    PartialQR,
    RowExtraction,
    partial_qr,
    pivoted_qr,
    row_extraction,
)
from tracenorm_torch.linalg.decompositions.sketching import adaptive_range_finder, randomized_svd, range_finder
from tracenorm_torch.linalg.decompositions.thresholding import singular_value_threshold
from tracenorm_torch.linalg.intake import as_operator
from tracenorm_torch.linalg.operators.base import LinearOperator
from tracenorm_torch.linalg.operators.factored import Factored
from tracenorm_torch.moved import publish

__all__ = [
    "Factored",
    "LinearOperator",
    "PartialQR",
    "PartialSVD",
    "RowExtraction",
    "adaptive_range_finder",
    "as_operator",
    "partial_qr",
    "pivoted_qr",
    "randomized_svd",
    "range_finder",
    "row_extraction",
    "singular_value_threshold",
    "svd",
]

publish(__name__)
