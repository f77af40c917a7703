"""The one set-up of a run, whether its gains go to Python, to a file or to a folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from corrcal.run.options import Options
from corrcal.run.plan import Plan, make_plan, observation_of
from corrcal.run.signs import with_fringe_sign
from corrcal.run.store import Inputs, WorkStore
from corrcal.support.digests import FileVersion
from corrcal.support.store import Store
from corrcal.support.timing import stage
from corrcal.support.workers import Execution


def versions_of(sources: Sequence[Any]) -> dict[str, FileVersion]:
    """Return the present version of each input that is a file, by its name."""
    paths = [source for source in sources if isinstance(source, str | Path)]
    return {str(path): FileVersion.of(path) for path in paths if Path(path).exists()}


def planned(
    sources: Sequence[Any], options: Options, scratch: Path | None = None, skipped: dict[str, str] | None = None
) -> Plan:
    """Read the headers and the sky. With `skipped`, each input gets an output, and those that fail are noted there."""
    with stage("Reading the headers and the sky"):
        return make_plan(observation_of(sources, options, scratch, skipped), options, skipped is not None)


def started(
    plan: Plan, versions: Mapping[str, FileVersion], settings: Mapping[str, Any], pieces: Store, execution: Execution
) -> tuple[Plan, WorkStore]:
    """Return the plan with the sign of its fringes settled, and the store of its work. This may take a while."""
    for term in () if execution.scheduler else plan.data.terms:  # a cluster's workers prepare for their own processors
        term.prepare()
    plan = with_fringe_sign(plan)
    store = WorkStore(plan, Inputs(plan, versions, settings), pieces)
    if pieces.is_on_disk:
        store.discard_earlier_forms()
    return plan, store
