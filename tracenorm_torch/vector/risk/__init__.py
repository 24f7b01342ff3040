"""The risk of one coefficient vector, on which both coordinate descent and Newton paths stand, and its certificate.

`data`, `design`, `mean_loss` and `linear` are light to import. The other modules load numba.
"""
