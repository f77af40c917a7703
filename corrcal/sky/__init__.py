"""Beams, sources, diffuse modes and models: physics goes in, and the core's arrays come out."""
