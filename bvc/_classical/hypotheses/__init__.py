"""Tests and their power."""
