"""Joining the two feeds, once each has been solved alone. docs/polarization.md states the model.

| Step | File |
|---|---|
| Measure each channel of a block, on a worker | `block` |
| ... the difference of the feeds' slopes, and each feed's leakage | `redundancy` |
| ... the phase between the feeds | `phase` |
| Carry those measurements across a window's channels and times, and change the gains | `window` |
| ... the smooth curve through them | `curves` |
| ... the slopes | `slopes` |
| ... long delays and jumps between the feeds | `steps` |
| ... which of two phases, half a turn apart, is the right one | `branches` |
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"settings": ["Settings"], "solution": ["Solution"], "term": ["Term"]}
)
