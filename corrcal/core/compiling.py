"""Compiling the kernels before they are needed, on two cores where there are two."""

import os
import subprocess
import sys
from typing import Any

import numpy as np

from corrcal.core.covariance import SkyCovariance
from corrcal.core.kernels.evaluation import evaluate, evaluator
from corrcal.core.kernels.information import examine
from corrcal.core.kernels.jit import compile_for, is_cached
from corrcal.core.kernels.minimise import solve_batch


def is_compiled() -> bool:
    return all(map(is_cached, (evaluate, solve_batch, examine)))


def _problem() -> Any:
    return SkyCovariance([0, 1], [1, 2], [0, 2], np.ones((2, 1)), np.ones((2, 1)))._problem()


def _compile_the_solver() -> None:
    values, real, marks, problem = np.zeros((1, 1), complex), np.zeros((1, 1)), np.zeros((1, 1), bool), _problem()
    soft = real, np.zeros(1, np.int64), real[0]
    compile_for(
        solve_batch, problem, 0, values, real, values, real, soft, True, True, (1.0, 1.0), 1.0, 1, real, marks, real
    )
    compile_for(examine, problem, 0, values[0], values[0], real[0], soft, True, real[0], real, real[None])


def compile_kernels() -> None:
    """The solver calls the likelihood by its address, so the two compile apart."""
    if (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1) < 2:
        compile_the_likelihood()
        _compile_the_solver()
        return
    code = "from corrcal.core.compiling import compile_the_likelihood as run; run()"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL):  # if it fails, a solve compiles it
        _compile_the_solver()


def compile_the_likelihood() -> None:
    evaluator(_problem())
