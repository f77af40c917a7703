"""Compiled code. It trusts its arguments, which the modules above check."""
