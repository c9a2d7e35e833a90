"""Study files, and plants and matrices from users' files and libraries."""
