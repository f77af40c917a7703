"""Files, and the only place that knows their conventions."""
