"""Random gains, starting guesses and noise, as in the paper's Table 2."""

import numpy as np

AMPLITUDE_SCATTER = 0.1
START_AMPLITUDE_ERROR = 0.05
START_PHASE_ERROR = 0.02


def draw_gains(rng: np.random.Generator, n_antennas: int) -> np.ndarray:
    """Draw (N_ant,) gains, with amplitudes near 1 and uniform phases."""
    return rng.normal(1, AMPLITUDE_SCATTER, n_antennas) * np.exp(2j * np.pi * rng.uniform(size=n_antennas))


def draw_starts(
    rng: np.random.Generator,
    gains: np.ndarray,
    count: int,
    amplitude_error: float = START_AMPLITUDE_ERROR,
    phase_error: float = START_PHASE_ERROR,
) -> np.ndarray:
    """Draw (count, N_ant) guesses near the true `gains`. The errors are a fraction and radians."""
    errors = rng.normal(size=(count, 2, len(gains)))
    return gains * np.abs(1 + amplitude_error * errors[:, 0]) * np.exp(1j * phase_error * errors[:, 1])


def draw_noise(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Draw circular Gaussian noise of unit complex variance."""
    return rng.normal(scale=np.sqrt(0.5), size=(*shape, 2)).view(complex)[..., 0]


def for_night(rng: np.random.Generator, night: int) -> np.random.Generator:
    """Return a generator that is this night's own. The first night keeps `rng`, however many nights follow it."""
    return rng.spawn(night)[-1] if night else rng
