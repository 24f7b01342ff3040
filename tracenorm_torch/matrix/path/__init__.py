"""Fits at many lams, and the choice among them on held-out rows."""
