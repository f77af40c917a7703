"""Run the tutorial, and put its real outputs and figures into the docs. `make tutorial` runs this."""

import shutil
import tempfile
from pathlib import Path

from helpers.examples import run_examples, tutorial_figures

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"


def main():
    text = PAGE.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as scratch:
        for example, printed in reversed(run_examples(text, Path(scratch))):
            text = text[: example.output.start] + printed + text[example.output.stop :]
        for name, figure in tutorial_figures(text, Path(scratch)).items():
            shutil.copyfile(figure, PAGE.parent / name)
    PAGE.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
