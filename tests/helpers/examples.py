"""Finding and running the examples in a page of the docs."""

import os
import re
import subprocess
import sys
from typing import NamedTuple

from helpers.commands import BIN

_BLOCK = re.compile(
    r"(?:Save this as `(?P<file>[^`]*)`[^\n]*\n\n)?(?P<skipped><!-- not run[^\n]*\n)?"
    r"```(?P<language>sh|python|toml)\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```)?",
    re.DOTALL,
)


class Example(NamedTuple):
    file: str | None  # under which the page says to save it
    language: str
    code: str
    output: slice | None  # the place in the page of the text block that shows what it prints


def examples(text):
    """Blocks after a comment that starts with "not run" install things, or need a cluster or the user's data."""
    return [
        Example(
            *match.group("file", "language", "code"), None if match["output"] is None else slice(*match.span("output"))
        )
        for match in _BLOCK.finditer(text)
        if not match["skipped"]
    ]


def run_examples(text, folder):
    """Run a page's examples in order. Return each one that shows its output, with what it really printed."""
    environment = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "PYTHONUNBUFFERED": "1"}
    printed = []
    for example in examples(text):
        if example.file:
            (folder / example.file).write_text(example.code)
            continue
        command = {"sh": ["bash", "-euc"], "python": [sys.executable, "-c"]}[example.language]
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        result = subprocess.run([*command, example.code], cwd=folder, env=environment, **streams)
        assert result.returncode == 0, result.stdout
        if example.output:
            printed.append((example, result.stdout))
    return printed


def tutorial_figures(text, folder):
    """Return the file that the examples made in `folder`, for each image `tutorial-NAME.png` of the page."""
    names = re.findall(r"\(images/tutorial-([\w-]+\.png)\)", text)
    # Of two files with one name, the page shows the later.
    return {f"images/tutorial-{name}": max(folder.rglob(name), key=os.path.getmtime) for name in names}
