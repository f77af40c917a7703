"""Faults to put into a simulated observation, and the verdict on what CorrCal makes of them."""

import numpy as np

from corrcal_validation.metrics.alignment import without
from corrcal_validation.simulation.instrument import draw_noise
from helpers.observing import positions_of

EVERY = slice(None)
WRONG = 0.25  # in |ln(gain / truth)|: ten times the noise of the tidy observation


class Spoiler:
    """Works on `vis` (time, antenna, antenna, channel, feed). `spoiled` marks the gains that may be lost."""

    def __init__(self, truth, seed=0):
        self.truth, self.rng, self.n = truth, np.random.default_rng(seed), len(truth.gains)
        self.first, self.second = np.triu_indices(self.n)
        data = truth.uvdata.data_array.reshape(truth.uvdata.Ntimes, len(self.first), *truth.uvdata.data_array.shape[1:])
        self.vis = np.zeros((len(data), self.n, self.n, *data.shape[2:]), complex)
        self.vis[:, self.second, self.first], self.vis[:, self.first, self.second] = data.conj(), data
        self.spoiled = np.zeros(truth.gains.shape, bool)

    def _set(self, changed, antennas, channels, times):
        self.vis[times, :, :, channels] = changed[times, :, :, channels]
        self.spoiled[antennas, channels, times] = True
        return self

    def _touching(self, antenna):
        own = np.arange(self.n) == antenna
        return (own[:, None] ^ own)[:, :, None, None]

    def _sky_level(self):
        gains = np.moveaxis(self.truth.gains, 2, 0)
        return np.abs(self.vis / (gains[:, :, None] * gains[:, None]))[:, *np.triu_indices(self.n, 1)].mean()

    def dead(self, antenna, channels=EVERY, times=EVERY):
        autos = np.einsum("taaf...->taf...", self.vis).real
        sigma = np.sqrt(np.abs(autos[:, :, None] * autos[:, None]) / (10 * self.truth.uvdata.channel_width[0]))
        noise = sigma * draw_noise(self.rng, self.vis.shape)
        return self._set(np.where(self._touching(antenna), noise, self.vis), antenna, channels, times)

    def conjugated(self, antenna, channels=EVERY, times=EVERY):
        return self._set(np.where(self._touching(antenna), self.vis.conj(), self.vis), antenna, channels, times)

    def exchanged(self, pair, channels=EVERY, times=EVERY):
        order = np.arange(self.n)
        order[list(pair)] = pair[::-1]
        return self._set(self.vis[:, order][:, :, order], list(pair), channels, times)

    def misreported(self, antenna, channels=EVERY, times=EVERY, factor=0.01):
        changed = self.vis.copy()
        changed[:, antenna, antenna] *= factor
        return self._set(changed, antenna, channels, times)

    def transmitter(self, strength, channels=EVERY, times=EVERY, distance=80.0):
        """`strength` times the sky. A distant one is a plane wave, and so as redundant as the sky."""
        place = distance * np.array([0.8, -0.6, 0.05])
        path = np.linalg.norm(positions_of_data(self.truth.uvdata) - place, axis=1)[:, None]
        wave = path.mean() / path * np.exp(2j * np.pi * self.truth.uvdata.freq_array * path / 299792458)
        field = np.moveaxis(self.truth.gains * wave[:, :, None, None], 2, 0)
        level = strength * self._sky_level()
        return self._set(self.vis + level * field[:, :, None] * field[:, None].conj(), EVERY, channels, times)

    def scrambled(self, share, channels=EVERY, times=EVERY):
        """Random bits in place of some samples."""
        with np.errstate(all="ignore"):
            junk = self.rng.integers(0, 2**32, (*self.vis.shape, 2), np.uint32).view(np.complex64)[..., 0]
            changed = np.where(self.rng.uniform(size=self.vis.shape) < share, junk, self.vis)
        return self._set(changed, EVERY, channels, times)

    def uvdata(self):
        uvdata = self.truth.uvdata.copy()
        uvdata.data_array = self.vis[:, self.first, self.second].reshape(uvdata.data_array.shape)
        return uvdata

    def verdict(self, uvcal):
        """The number of wrong gains that are unflagged, and the share of the sound ones that are solved."""
        return int((np.abs(log_errors(uvcal, self.truth)) > WRONG).sum()), (~uvcal.flag_array[~self.spoiled]).mean()


def positions_of_data(uvdata):
    return uvdata.telescope.get_enu_antpos()


def log_errors(uvcal, truth):
    """ln(gain / truth) less each solve's overall phase, and zero where flagged."""
    ratio = np.where(uvcal.flag_array, 0, uvcal.gain_array / truth.gains)
    return np.log(np.where(uvcal.flag_array, 1, ratio * np.exp(-1j * np.angle(ratio.sum(axis=0)))))


def relative_errors(uvcal, truth):
    """The same without the overall amplitude and the phase plane, for gains that are all solved."""
    logs, plane = log_errors(uvcal, truth).T, np.column_stack([np.ones(len(truth.gains)), positions_of(uvcal)[:, :2]])
    return (without(logs.real, plane[:, :1]) + 1j * without(logs.imag, plane)).T
