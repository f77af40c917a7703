"""Solutions across channels and times, and the phase reference."""
