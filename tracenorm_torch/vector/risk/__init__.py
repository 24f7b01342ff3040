"""The data, losses and penalties of a problem in one coefficient vector, and its certificate.

Newton paths stand on `linear`. It and `data`, `design` and `mean_loss` are light to import. Coordinate descent stands
on `problem`, which loads numba, as the other modules do.
"""
