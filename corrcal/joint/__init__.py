"""The solve across channels and times. docs/joint.md states its model and its cost.

    ln g(ν, t) = bandpass + dish's echoes + reflections + t × reflections' rates + drift of amplitude, phase and delay

| Step | Files |
|---|---|
| Refit each integration across the band | `refits`, `baselines`, `within`, `degenerate`, `pointing` |
| Fit the model to a span of them | `spans`, `series`, `autos`, `steady`, `drift` |
| Put the gains and their errors in place | `partition`, `smoothing`, `display` |
| Tools of all three | `grid`, `weights`, `features`, `modes` |
"""
