"""The highest peak of any likelihood, and the information there."""
