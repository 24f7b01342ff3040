"""Conditional gradient: the block method, the paper's, and its stochastic form."""
