"""Problems in one coefficient vector, in float64 on the host. All but `data` load numba."""
