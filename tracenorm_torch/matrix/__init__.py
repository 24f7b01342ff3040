"""Entry points for a matrix of weights: `fit`, `complete_matrix`, `minimize` and the online form."""
