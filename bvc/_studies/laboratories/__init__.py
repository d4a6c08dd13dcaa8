"""The precision of a laboratory method."""
