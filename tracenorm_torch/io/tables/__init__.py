"""Tables of every format, and the roles of their columns."""
