"""The terms."""
