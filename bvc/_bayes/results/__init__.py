"""A posterior's tables, predictions and files."""
