"""Pages in headless Chromium."""

import html
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --enable-logging=stderr --virtual-time-budget=3000"
)


def console_messages(pages):
    """All that the pages log: script errors, and requests that their security policy refused."""
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("chromium is not installed")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        frames = Path(folder, "frames.html")
        frames.write_text(
            "".join(f'<iframe src="{html.escape(page.as_uri())}"></iframe>' for page in pages)
        )
        as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
        command = [
            browser,
            *FLAGS.split(),
            *as_root,
            f"--user-data-dir={folder}",
            "--dump-dom",
            frames.as_uri(),
        ]
        log = subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=200
        ).stderr
    return [line for line in log.splitlines() if ":CONSOLE" in line]
