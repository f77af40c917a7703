"""Simulate observations and judge solutions against the truth."""
