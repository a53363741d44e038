"""The page in a real browser, inside frames as wide as a phone and a desktop."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from glrl_fast import generated
from tests.samples import district_model, district_paths

CHROMIUM = shutil.which("chromium")
NAME = "<img src=missing.png> $x$"
FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync --dump-dom"
MEASURE = """
onload = () => document.body.textContent = JSON.stringify(Array.from(frames, frame => ({
    overflow: frame.document.documentElement.scrollWidth - frame.innerWidth,
    images: Array.from(frame.document.images, image => image.naturalWidth),
    shown: Array.from(frame.document.images, image => image.width),
    outside: frame.document.querySelectorAll(
        'script, [src]:not([src^="data:"]), [href]:not([href^="data:"])').length,
    text: frame.document.body.innerText,
})))
"""


@pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="chromium is not on PATH")
def test_page(tmp_path):
    assert CHROMIUM, "chromium is not on PATH"
    fit = district_model(local_utility={NAME: generated.LOCAL_UTILITY["green"]}).fit(
        district_paths()
    )
    fit.report(tmp_path / "report.html", bootstrap=fit.bootstrap(2))
    source = html.escape((tmp_path / "report.html").read_text(encoding="utf-8"))
    frames = "".join(f'<iframe width={width} srcdoc="{source}"></iframe>' for width in (360, 1200))
    harness = tmp_path / "frames.html"
    harness.write_text(f"<meta charset=utf-8><script>{MEASURE}</script>{frames}", encoding="utf-8")

    command = [CHROMIUM, *FLAGS.split(), f"--user-data-dir={tmp_path / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    dom = subprocess.run([*command, harness.as_uri()], capture_output=True, check=True, timeout=90)
    phone, desktop = json.loads(
        html.unescape(re.search("<body>(.*)</body>", dom.stdout.decode())[1])
    )
    for view in (phone, desktop):
        assert view["overflow"] <= 0
        assert view["images"] == [1760] * 4 + [880]
        assert view["outside"] == 0
        assert f"{NAME}\t{fit.params[NAME]:.4f}" in view["text"]
    assert min(phone["shown"]) > 300
    assert min(desktop["shown"][:4]) > 1000
