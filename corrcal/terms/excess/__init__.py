"""What no term explains. Wherever χ² is high, this finds where in delay the excess lies, and names its likely cause."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"settings": ["Settings"], "solution": ["Solution"], "term": ["Term"]}
)
