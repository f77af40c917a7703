"""Break the code on purpose, in a copy, and check that a test fails each time. `make mutations` runs this."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
_COPIED = "corrcal", "validation", "experiments", "tests", "docs"
_TESTS_FAILED = 1  # pytest's other codes mean that it could not run them

# The tests that should notice, and the edits as (file, old, new)
MUTATIONS = {
    "flip the fringes' sign": (
        "tests/sky/test_sky.py",
        [("corrcal/sky/fringes.py", "baselines * (frequency", "-baselines * (frequency")],
    ),
    "halve the noise": (
        "tests/array/test_noise.py",
        [("corrcal/array/noise.py", "variance /= n_independent", "variance /= 2 * n_independent")],
    ),
    "conjugate the gains": (
        "tests/io/test_labels.py::TestOtherLabels::test_initial_gains",
        [("corrcal/io/solutions/gains.py", "= solutions.gains,", "= solutions.gains.conj(),")],
    ),
    "keep the cross-hands of a reversed baseline in their places": (
        "tests/terms/cross_hands/test_cross_hands.py::test_reversed_and_shuffled_baselines_give_the_same",
        [("corrcal/io/visibilities/raw_samples.py", "both[:, ::-1], both", "both, both")],
    ),
    "conjugate the beam's cross-power": (
        "tests/terms/cross_hands/test_cross_hands.py::test_a_complex_beam_fixes_the_sign_and_does_not_bias_the_phase",
        [("corrcal/terms/cross_hands/model.py", "[flux.real, flux.imag]", "[flux.real, -flux.imag]")],
    ),
    "divide by the gains without a conjugate": (
        "tests/run/test_applying.py",
        [("corrcal/terms/gain/solution.py", "gains_2.conj()[integration.second]", "gains_2[integration.second]")],
    ),
    "let the smooth gains drift the wrong way": (
        "tests/terms/smooth/test_smooth.py -k drift",
        [("corrcal/terms/smooth/solution.py", "+ self.drift[time] @", "- self.drift[time] @")],
    ),
    "trust every integration of a solution interval": (
        "tests/terms/smooth/test_smooth.py -k hides_neither",
        [("corrcal/terms/intervals/term.py", "reason[place(block)] = checked", "reason[place(block)] |= 0")],
    ),
    "keep the cross-hands whose phase is not solved": (
        "tests/run/test_four_products.py -k just_where",
        [("corrcal/terms/cross_hands/correction.py", "unsolved = ~self", "unsolved = False & ~self")],
    ),
    "leave the inverse out of the coupling's derivative": (
        "tests/terms/coupling/test_algebra.py",
        [("corrcal/terms/coupling/steps.py", "adjoint(of_mixing) @ self._back", "adjoint(of_mixing).copy()")],
    ),
    "let the coupling take a steady signal": (
        "tests/terms/coupling -k steady",
        [("corrcal/terms/horizon.py", "(self._of_signal * (", "(0 * self._of_signal * (")],
    ),
    "move a baseline's first dish the wrong way": (
        "tests/terms/dishes/test_dishes.py -k measures_each_dish",
        [("corrcal/terms/dishes/templates.py", "axes @ (directions - ZENITH).T", "axes @ (ZENITH - directions).T")],
    ),
    "take crosstalk for coupling": (
        "tests/terms/test_excess.py -k each_fault",
        [("corrcal/terms/excess/delays.py", "near, far, floor - 1]", "far, near, floor - 1]")],
    ),
    "take one feed for all of Stokes I": (
        "tests/spectrum/test_files.py -k real_data",
        [("corrcal/spectrum/cosmology.py", "2e3 / jansky_per_kelvin", "1e3 / jansky_per_kelvin")],
    ),
    "let the last reason win": (
        "tests/flags/test_rules.py tests/flags/test_statistics.py",
        [("corrcal/flags/record.py", "mask & (_RANKS[reason] > _RANKS[why])", "mask")],
    ),
    "start each window's phases afresh": (
        "tests/run/test_night.py",
        [("corrcal/run/driver.py", "anchor = anchor_after(window.solutions, window.reference, anchor)", "pass")],
    ),
    "drop the sources": (
        "tests/sky/test_sky.py",
        [("corrcal/sky/field.py", "np.split(self._spread[channels],", "np.split(0 * self._spread[channels],")],
    ),
    "drop the log-determinant": (
        "tests/core/test_likelihood.py",
        [
            ("corrcal/core/kernels/groups.py", "log_det += math.log1p(entry)", "log_det += 0.0"),
            ("corrcal/core/kernels/tiles.py", "log_det -= math.log(product)", "log_det -= 0.0"),
        ],
    ),
}


def _run(tests, edits):
    """pytest's exit code, and the first test that failed."""
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch)
        shutil.copy2(ROOT / "pyproject.toml", copy)
        for folder in _COPIED:
            shutil.copytree(ROOT / folder, copy / folder)
        for name, old, new in edits:
            (copy / name).write_text((copy / name).read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
        path = os.pathsep.join(map(str, (copy, copy / "validation", copy / "experiments")))
        command = [sys.executable, "-m", "pytest", "-xq", "--tb=no", *tests.split()]
        result = subprocess.run(
            command, cwd=copy, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True, check=False
        )
    return result.returncode, next((line for line in result.stdout.splitlines() if line.startswith("FAILED")), "")


def main():
    for tests in {tests for tests, _ in MUTATIONS.values()}:
        code, failed = _run(tests, [])
        if code:
            sys.exit(f"The tests fail with nothing broken. {failed}")
    missed = []
    for name, (tests, edits) in MUTATIONS.items():
        code, failed = _run(tests, edits)
        caught = code == _TESTS_FAILED and failed
        print(f"{name}: {caught or 'NOT NOTICED'}", flush=True)
        missed += [] if caught else [name]
    sys.exit(f"No test failed for: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
