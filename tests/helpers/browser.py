"""Opening a page in Chromium."""

import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

_QUIET = "gpu", "quic", "background-networking", "component-update", "sync"


def seen_in_a_browser(path, probe, folder):
    """Run the script `probe` on the page, and return what it puts in its constant `seen`."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not browser:
        pytest.skip("needs Chromium")
    report = 'document.body.textContent = "SEEN" + encodeURIComponent(JSON.stringify(seen));'
    page = folder / "probed.html"
    page.write_text(f"{path.read_text(encoding='utf-8')}<script>{probe}{report}</script>", encoding="utf-8")
    words = [browser, "--headless", "--no-first-run", *(f"--disable-{name}" for name in _QUIET)]
    words += [*["--no-sandbox"] * (os.geteuid() == 0), f"--user-data-dir={folder}/profile", "--dump-dom", page.as_uri()]
    shown = subprocess.run(words, capture_output=True, text=True, check=True, timeout=120).stdout
    return json.loads(unquote(re.search(r"<body>SEEN([^<\s]*)", shown)[1]))
