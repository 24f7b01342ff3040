"""The solvers for a d × k matrix, and the gap monitor that they share."""
