"""Each dish's beam and position. docs/dishes.md states the model. This term changes no gain and corrects no data.

| Step | File |
|---|---|
| Average a span's calibrated data in a bounded number of cells of time and frequency | `cells` |
| Predict how each fault changes a visibility, from the catalogue | `templates` |
| Make one cell's normal equations, with its gains and its unknown sky left free | `equations` |
| Solve them, and test the result on cells that it has not seen | `fit` |
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"settings": ["Settings"], "solution": ["Solution"], "term": ["Term"]}
)
