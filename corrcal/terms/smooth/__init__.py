"""The solve across channels and times. docs/joint.md states its model and its cost.

    ln g(ν, t) = bandpass + dish's echoes + reflections + t × reflections' rates + drift of amplitude, phase and delay

The steps are taken once each, since each needs only the results of those before. Within a step, the unknowns and the
spectra are updated in turn until they settle. The error bars are the posterior of the steady gains, with those of the
drift and of the nonredundancy. Without autocorrelations the reflections are taken as steady. In a band of under 10 MHz
the solve only lowers the noise.

| Step | Files |
|---|---|
| Refit each integration across the band | `refits`, `baselines`, `within_groups`, `degenerate`, `pointing` |
| Fit the model to a span of them | `spans`, `series`, `autos`, `steady`, `drift` |
| Put the gains and their errors in place | `partition`, `smoothing`, `display` |
| Tools of all three | `grid`, `weights`, `features`, `modes` |
"""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach(
    __name__, submod_attrs={"settings": ["Settings"], "solution": ["Solution"], "term": ["Term"]}
)
