"""A page of plots for judging a gain file. Each term draws its own rows."""

from pathlib import Path

from corrcal.errors import InputError
from corrcal.io.quality import companion_path, read_quality
from corrcal.io.solutions.gains import read_uvcal
from corrcal.io.visibilities.observation import polarization_name
from corrcal.support.figures import figure
from corrcal.support.locks import locked_file
from corrcal.terms import of_every_term
from corrcal.terms.solution import Page
from corrcal.terms.views import as_solutions


def plot_gains(path: Path, output: Path, time: int, overwrite: bool) -> None:
    """Draw a gain file. Whatever is shown against frequency alone is at the time that has this index."""
    if output.suffix not in (".png", ".pdf", ".svg"):
        raise InputError(f"the output {output} must end in .png, .pdf or .svg")
    uvcal = read_uvcal(path)
    if uvcal.cal_type != "gain" or uvcal.wide_band:
        raise InputError(f"{path} holds no gains by channel, so it cannot be plotted: give a file of per-channel gains")
    if not 0 <= time < uvcal.Ntimes:
        raise InputError(f"--time is {time}, but the gains have times 0 to {uvcal.Ntimes - 1}")
    solutions = as_solutions(read_quality(companion_path(path))) if companion_path(path).exists() else None
    x_orientation = uvcal.telescope.get_x_orientation_from_feeds()
    if solutions:  # gains must state an orientation, even if their data had none
        x_orientation = solutions.record.get("x_orientation", x_orientation)
    page = Page(uvcal, solutions, time, {term: polarization_name(term, x_orientation) for term in uvcal.jones_array})
    rows = [row for kind in of_every_term("Solution") for row in kind.rows(page)]
    with locked_file(output, overwrite), figure(output, size=(12.5, 3.2 * len(rows))) as canvas:
        canvas.suptitle(path.name)
        for draw, part in zip(rows, canvas.subfigures(len(rows), squeeze=False)[:, 0], strict=True):
            draw(part)
