"""From users' files to matrices and plants."""
