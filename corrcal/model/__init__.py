"""Physics in, the core's arrays out; and the records that pass from step to step."""
