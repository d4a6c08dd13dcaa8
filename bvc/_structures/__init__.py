"""What a model is made of: covariances, structures within a level, and families. One class a file."""
