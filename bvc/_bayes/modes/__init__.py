"""The modes of a posterior."""
