"""One coefficient vector: coordinate descent and Newton paths."""
