"""The dishes' own frame. The model works in it, so that a tilted beam is centred on its z axis as a level one is."""

import numpy as np

ZENITH = np.array([0.0, 0.0, 1.0])


def towards(azimuth: float, elevation: float) -> np.ndarray:
    """Return the east-north-up unit vector at these angles in degrees. Azimuth runs from north through east."""
    tilt, azimuth = np.radians([90 - elevation, azimuth])
    return np.array([np.sin(tilt) * np.sin(azimuth), np.sin(tilt) * np.cos(azimuth), np.cos(tilt)])


def azimuth_and_elevation(direction: np.ndarray) -> tuple[float, float]:
    """Return the angles in degrees of an east-north-up vector, as `towards` takes them."""
    east, north, up = direction
    return float(np.degrees(np.arctan2(east, north)) % 360), float(np.degrees(np.arctan2(up, np.hypot(east, north))))


def is_tilted(direction: np.ndarray) -> bool:
    """Return whether an east-north-up unit vector points away from the zenith."""
    return bool(np.hypot(*direction[:2]) > 1e-9)


def dish_frame(pointing: np.ndarray) -> np.ndarray:
    """Return the least (3, 3) rotation that takes east-north-up vectors to a frame whose z axis is `pointing`."""
    if not is_tilted(pointing):
        return np.eye(3)
    cross = np.outer(ZENITH, pointing) - np.outer(pointing, ZENITH)
    return np.eye(3) + cross + cross @ cross / (1 + pointing[2])


def in_words(pointing: np.ndarray) -> str:
    """Describe an east-north-up unit vector for a message."""
    azimuth, elevation = azimuth_and_elevation(pointing)
    return f"azimuth {azimuth:.1f}°, elevation {elevation:.1f}°" if is_tilted(pointing) else "the zenith"
