"""From users' files to matrices and labels."""
