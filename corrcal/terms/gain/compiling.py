"""Compiling the kernels before they are needed, on two cores where there are two."""

import os
import subprocess
import sys

import numpy as np

from corrcal.array.continuation import continue_phases
from corrcal.array.groups import find_groups
from corrcal.core.compiling import compile_the_likelihood, compile_the_solver
from corrcal.core.kernels.evaluation import evaluate
from corrcal.core.kernels.jit import is_cached
from corrcal.core.kernels.slab import fit_slab
from corrcal.records.samples import Samples
from corrcal.sky.beam import Beam
from corrcal.sky.field import Field, SkyModel
from corrcal.sky.horizon import Horizon
from corrcal.terms.gain.cold_start import starting_gains
from corrcal.terms.gain.propagation import place
from corrcal.terms.phases import fix_phases


def is_compiled() -> bool:
    """Return whether the kernels that take long to compile are cached. Each of the others takes a second."""
    return all(map(is_cached, (evaluate, fit_slab, place, continue_phases)))


def compile_all_but_the_solver() -> None:
    """Compile the likelihood, the cold start and the phase reference, by running them on a square of antennas."""
    compile_the_likelihood()
    groups = find_groups(np.array([[0.0, 0, 0], [15, 0, 0], [0, 15, 0], [15, 15, 0]]))
    frequencies = np.array([150e6, 151e6])
    field = Field(SkyModel(), Beam(14.0), Horizon(2459000.0, 0.0, 0.0), groups, frequencies, 0.01)
    samples = Samples(np.ones((2, 6), complex), np.ones((2, 6)), np.ones((2, 4)), False, np.zeros(2, int))
    gains = starting_gains(samples, field).gains[None]
    fix_phases(gains, gains != 0, np.zeros((1, 2), bool), groups, frequencies, 0)


def compile_kernels() -> None:
    """Compile the slow kernels into the cache. With two cores, a second process compiles all but the solver."""
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if n_cores < 2:
        compile_all_but_the_solver()
        compile_the_solver()
        return
    code = "from corrcal.terms.gain.compiling import compile_all_but_the_solver as run; run()"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL):  # if it fails, a solve does it
        compile_the_solver()
