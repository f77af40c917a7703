"""The likelihood and its solver: arrays in, arrays out."""
