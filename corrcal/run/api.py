"""Calibration from Python."""

from pathlib import Path
from typing import Any

from corrcal.errors import InputError
from corrcal.io.gains import filled_uvcal, new_uvcal
from corrcal.run.driver import drive, ready_to_solve
from corrcal.run.options import Options
from corrcal.run.plan import make_plan, observation_of
from corrcal.run.store import Inputs, WorkStore
from corrcal.run.writers import MemoryWriter
from corrcal.support.digests import FileVersion
from corrcal.support.store import MemoryStore
from corrcal.support.timing import stage
from corrcal.support.workers import Execution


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
    uvdata
        A `UVData`, which is left unchanged; a path; or a list of either.
    beam
        "airy:14", "gaussian:14", a beam file, or a pyuvdata beam. By default, an Airy disc of the dish size.
    catalog
        A catalogue file or a pyradiosky `SkyModel`. Without one, the phase slopes stay free.
    workers, scheduler
        The number of local processes (None for every core), or the address of a dask scheduler.
    return_quality
        Also return the error bars, convergence and reasons for flags.
    **options
        Any option of `corrcal calibrate`, with underscores: `diffuse_map`, `flux_error`, `channels`, ...

    Returns
    -------
    A `UVCal` that `pyuvdata.utils.uvcalibrate` applies; with `return_quality`, the pair of it and its record.
    Doubts about the result come as `CalibrationWarning`, and unusable input raises `InputError`.
    """
    chosen = Options.from_keywords(beam=beam, catalog=catalog, **options)
    sources = list(uvdata) if isinstance(uvdata, list | tuple) else [uvdata]
    paths = [source for source in sources if isinstance(source, str | Path)]
    versions = {str(path): FileVersion.of(path) for path in paths if Path(path).exists()}
    with stage("Reading the headers and the sky"):
        plan = make_plan(observation_of(sources, chosen), chosen)
    execution = Execution(workers, scheduler)
    plan = ready_to_solve(plan, execution)
    metadata = new_uvcal(plan.observation, *plan.setup.selection, plan.conventions.pol_convention)
    writer = MemoryWriter(plan, keep_work=False)
    inputs = Inputs(plan, versions, {})
    drive(plan, WorkStore(plan, inputs, MemoryStore()), writer, execution)
    for name in inputs.changed(plan.setup.selection.times):
        raise InputError(f"{name} was rewritten during the run: run it again")
    names = ", ".join(str(source) if isinstance(source, str | Path) else "<UVData>" for source in sources)
    solutions = writer.finish({"command": f"corrcal.calibrate({names})", "options": chosen.chosen()})
    uvcal = filled_uvcal(metadata, solutions)
    return (uvcal, solutions.quality) if return_quality else uvcal
