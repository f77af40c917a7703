"""Physics in, the core's arrays out."""
