"""One description of sky, instrument and observation, and what makes data from it."""
