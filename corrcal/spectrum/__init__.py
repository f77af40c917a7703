"""From calibrated visibilities to a power spectrum of the 21 cm signal. docs/spectrum.md describes the method.

| Step | File |
|---|---|
| Choose the channels, the groups of baselines and the bins of sidereal time | `survey`, `sidereal` |
| Average redundant baselines, and inpaint their gaps | `redundant`, `inpainting` |
| Stack the nights, beside probes of the signal and the noise | `stacking`, `probes` |
| Filter in fringe rate, if that is asked for | `fringe_rates` |
| Subtract the foregrounds, and transform to delay | `delay_spectra` |
| Multiply independent times, and average | `spherical`, `cylindrical` |

`pipeline` puts them in order.
"""
