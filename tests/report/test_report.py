import numpy as np
from matplotlib.image import imread

from helpers.commands import corrcal, refusal


def test_inspect(inputs):
    text = corrcal("inspect", *inputs, "--n-sources", 3).stdout
    expected = "19 antennas", "171 baselines in 30 redundant groups", "1 in amplitude and 3 in phase", "autocorr", "GB"
    assert all(words in text for words in expected)
    assert "Flux: 'flux [Jy]' (Jy) at 150 MHz, from column 'frequency [Hz]'" in text
    assert text.count("off axis") == 3


def test_plot(gains, tmp_path):
    corrcal("plot", gains, "--output", tmp_path / "gains.png")
    panels = np.array_split(imread(tmp_path / "gains.png")[..., :3], 4, axis=1)
    assert all((np.ptp(panel, axis=2) > 0.2).mean() > 0.005 for panel in panels)  # each holds something in colour
    assert "times 0 to 1" in refusal(corrcal, "plot", gains, "--time", 5)
