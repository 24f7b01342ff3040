"""From a user's data to a risk, and from its points to the user's models."""
