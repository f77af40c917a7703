"""Solution intervals, through which the gains are taken as steady.

An interval through which the sky cannot be followed has several pools, whose gains are averaged once they are solved.
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"settings": ["Settings"], "solution": ["Solution"], "term": ["Term"]}
)
