"""Mutual coupling between the dishes, and crosstalk between their signals. docs/coupling.md states the model.

| Step | File |
|---|---|
| Average a span's calibrated data into a few times | `averages` |
| Weigh what lies beyond each baseline's horizon | `terms.horizon` |
| Find the crosstalk | `crosstalk` |
| Fit the coupling, and test it on times that it has not seen | `fit`, `steps`, `priors` |
| Multiply the matrices of those steps quickly | `products` |
| Undo both, in the fit and in `apply` | `model`, `correction` |
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"settings": ["Settings"], "solution": ["Solution"], "term": ["Term"]}
)
