"""Upper bounds on an operator's top singular value, as certificates need."""
