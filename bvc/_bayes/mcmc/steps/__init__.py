"""The compiled steps of a chain."""
