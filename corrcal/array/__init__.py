"""The array's redundant groups, its degeneracies and its noise, with the small numerical tools that they need."""
