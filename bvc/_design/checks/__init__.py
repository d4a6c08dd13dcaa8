"""Whether the data can support the model."""
