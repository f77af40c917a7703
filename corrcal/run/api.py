"""Calibration from Python."""

from pathlib import Path
from typing import Any

from corrcal.errors import InputError, warn
from corrcal.io.solutions.gain_tables import QUALITY
from corrcal.io.solutions.gains import filled_uvcal, new_uvcal
from corrcal.run.driver import drive
from corrcal.run.options import make_options
from corrcal.run.start import planned, started, versions_of
from corrcal.run.writers import MemoryWriter
from corrcal.support.store import MemoryStore
from corrcal.support.workers import Execution
from corrcal.terms.views import as_quality


def calibrate(
    uvdata: Any,
    beam: Any = None,
    catalog: Any = None,
    *,
    workers: int | None = 1,
    scheduler: str | None = None,
    return_quality: bool = False,
    **options: Any,
) -> Any:
    """Solve for the gains of every time, channel and parallel-hand feed, with no starting guess.

    Parameters
    ----------
    uvdata : pyuvdata.UVData, str, pathlib.Path, or a list of these
        The raw visibilities, with a ``data_array`` of shape (N_blts, N_freq, N_pols) in any units, or the files that
        hold them. Several are one observation, whether they split its times, channels or feeds. They are left
        unchanged.
    beam : str, pathlib.Path or a pyuvdata beam, optional
        The antennas' beam: ``"airy:12"`` or ``"gaussian:12"`` with the dish's diameter in metres, a beam file, a
        ``UVBeam`` or an analytic beam. The default is ``"airy:12"`` for HERA, and otherwise an Airy disc of the dish
        size that the data state.
    catalog : str, pathlib.Path or pyradiosky.SkyModel, optional
        The known sources, with their fluxes in Jy unless a file says otherwise. Without sources or model visibilities,
        the two phase slopes across the array stay free.
    workers : int or None, default 1
        The number of local processes. None uses every core, unless the job is too small to gain from that.
    scheduler : str, optional
        The address of a dask scheduler, whose workers then do the solving.
    return_quality : bool, default False
        Whether also to return the error bars, the χ² and the reason for each flag.
    **options
        Any other option of the command ``corrcal calibrate`` that sets the sky, the selection or the solve, with
        underscores for hyphens. Examples are ``flux_error=0.1``, ``channels="100:200"`` and ``smooth=True``.

    Returns
    -------
    gains : pyuvdata.UVCal
        The gains, with a complex ``gain_array`` and a ``flag_array`` of shape (N_ant, N_freq, N_times, N_feeds).
        Dividing a baseline by g₁ conj(g₂) calibrates it, as :func:`apply` and ``pyuvdata.utils.uvcalibrate`` do.
        The ``gain_scale`` is ``"Jy"`` if something fixes the flux scale, and None otherwise.
    quality : Quality
        This is returned only with ``return_quality``, and is what :func:`read_quality` gives for a gain file.
        Its ``reason``, ``amplitude_error`` (a fraction) and ``phase_error`` (radians) have the shape of the gains.
        Its ``chi2``, per degree of freedom, has the shape (N_freq, N_times, N_feeds). ``quality.run["warnings"]`` lists
        the warnings, with the most serious first.

    Raises
    ------
    InputError
        If an input or an option cannot be used, or if nothing could be solved.
    TypeError
        If a keyword is not an option. The message names the nearest one.

    Warns
    -----
    CalibrationWarning
        If some gains may be wrong, are missing or are left unconstrained.

    Examples
    --------
    Simulate seven antennas in four channels, and calibrate them with the simulation's own catalogue.

    >>> import corrcal
    >>> from corrcal_validation import simulate
    >>> truth = simulate(layout="hex:7", channels=4, diffuse_peak=0.0)
    >>> gains, quality = corrcal.calibrate(truth.uvdata, catalog=truth.catalog, return_quality=True)
    >>> gains.Nants_data, gains.Nfreqs
    (7, 4)
    >>> quality.phase_error.shape == gains.gain_array.shape
    True
    """
    chosen = make_options(beam=beam, catalog=catalog, **options)
    sources = list(uvdata) if isinstance(uvdata, list | tuple) else [uvdata]
    versions = versions_of(sources)
    execution = Execution(workers, scheduler)
    plan, store = started(planned(sources, chosen), versions, {}, MemoryStore(), execution)
    metadata = new_uvcal(plan.observation, *plan.data.selection, plan.conventions.pol_convention)
    writer = MemoryWriter(plan, keep_work=False)
    drive(plan, store, writer, execution)
    for name in store.inputs.changed(plan.data.selection.times):
        raise InputError(f"{name} was rewritten during the run: run it again")
    names = ", ".join(str(source) if isinstance(source, str | Path) else "<UVData>" for source in sources)
    solutions, findings = writer.finish({"command": f"corrcal.calibrate({names})", "options": chosen.chosen()})
    warn(*findings)
    uvcal = filled_uvcal(metadata, solutions)
    quality = as_quality(solutions)
    setattr(uvcal, QUALITY, quality)
    return (uvcal, quality) if return_quality else uvcal
