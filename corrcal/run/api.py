"""Calibration from Python."""

from pathlib import Path
from typing import Any

from corrcal.io.gains import filled_uvcal, new_uvcal
from corrcal.run.assembly import assemble
from corrcal.run.first_run import compile_if_needed
from corrcal.run.options import Options
from corrcal.run.plan import make_plan, observation_of
from corrcal.run.signs import with_fringe_sign
from corrcal.run.tasks import solve_chunks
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
    plan = make_plan(observation_of(sources, chosen), chosen)
    compile_if_needed(scheduler)
    plan = with_fringe_sign(plan, chosen.fringe_sign)
    metadata = new_uvcal(plan.observation, *plan.output, plan.pol_convention)
    names = ", ".join(str(source) if isinstance(source, str | Path) else "<UVData>" for source in sources)
    run = {"command": f"corrcal.calibrate({names})", "options": chosen.chosen()}
    execution = Execution(workers, scheduler)
    solutions = assemble(plan, *solve_chunks(plan.work, plan.chunks, execution), run, execution)
    uvcal = filled_uvcal(metadata, solutions)
    return (uvcal, solutions.quality) if return_quality else uvcal
