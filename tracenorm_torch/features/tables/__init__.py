"""From a table to features: what its columns hold, their roles, and their encoder."""
