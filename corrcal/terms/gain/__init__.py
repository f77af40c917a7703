"""Each feed's complex gain in every channel and time: the cold start, and the fit of the covariance."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"settings": ["Settings"], "solution": ["Solution"], "term": ["Term"]}
)
