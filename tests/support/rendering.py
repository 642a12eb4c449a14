"""Checks on finished reports, in the programs that their readers use."""

import json
import os
import re
import shutil
import subprocess
import tempfile
from html import unescape
from pathlib import Path

import pytest

HOSTILE_NAMES = (
    "<script>alert(1)</script>",
    "a&b",
    "50%",
    "_x__y_",
    r"\input{secret}",
    "$x^2$#{~",
    '"><img src=x>',
    "水温 é",
)

# A frame has the width that it is given, while a headless window has a least one.
_FRAMES = """<!DOCTYPE html><body><pre id="result"></pre><script>
const found = {};
for (const width of WIDTHS) {
  const frame = document.createElement("iframe");
  frame.style = `width: ${width}px; height: 800px; border: 0`;
  frame.srcdoc = PAGE;
  frame.onload = () => {
    const page = frame.contentDocument, edge = page.documentElement.clientWidth;
    page.querySelectorAll("details").forEach(fold => fold.open = true);
    const shown = [...page.querySelectorAll("body *:not(svg *, math *)")]
      .filter(element => element.getClientRects().length);
    const size = element => element.getBoundingClientRect();
    found[width] = {
      overflow: page.documentElement.scrollWidth - edge,
      outside: shown.filter(e => size(e).right > edge + 1 || size(e).left < -1)
        .map(e => `${e.tagName}: ${e.textContent.slice(0, 80)}`),
      formulas: shown.filter(e => e.tagName == "math" && size(e).width > 0).length,
      figures: shown.filter(e => e.tagName == "svg" && size(e).height > 50).length,
      active: page.querySelectorAll("script, iframe, object, link, img, merror").length,
      text: page.body.textContent,
    };
    document.getElementById("result").textContent = JSON.stringify(found);
  };
  document.body.append(frame);
}
</script>"""


def _program(*names):
    for name in names:
        if path := shutil.which(name):
            return path
    pytest.skip(f"needs {names[0]}, which is not installed")


def check_latex(path):
    """Compile a document, assert that all stays on the page, and return the PDF's path."""
    path = Path(path)
    options = ["-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape"]
    command = [_program("pdflatex"), *options, path.name]
    run = subprocess.run(command, cwd=path.parent, capture_output=True, timeout=120, check=False)
    log = path.with_suffix(".log").read_text(errors="replace")
    assert run.returncode == 0, log[-2000:]
    faults = re.findall(
        r"^(?:Overfull \\[hv]box|Missing character|.*multiply defined).*", log, re.M
    )
    assert not faults, faults
    return path.with_suffix(".pdf")


def check_fragment(path, options="10pt"):
    """Compile a fragment inside a plain article."""
    path = Path(path)
    main = path.with_name(f"main-{path.name}")
    main.write_text(
        rf"\documentclass[{options}]{{article}}\usepackage{{amsmath,amssymb}}"
        rf"\begin{{document}}\input{{{path.stem}}}\end{{document}}"
    )
    return check_latex(main)


def check_html(path, widths=(1280, 870, 768, 360)):
    """Assert that a page is self-contained and fits each width in headless Chromium.

    Returns what the first width showed: the counts ``formulas`` and ``figures``, and the ``text``.
    """
    html = Path(path).read_text(encoding="utf-8")
    links = re.findall(r'<[^<>]*?\b(?:src|href)="([^"]*)', html)
    assert all(link.startswith(("#", "data:")) for link in links)
    assert not re.search(r"<script|@import", html)
    browser = _program("chromium", "chromium-browser", "google-chrome")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        frames = Path(folder) / "frames.html"
        page = json.dumps(html).replace("<", r"\u003c")
        frames.write_text(_FRAMES.replace("WIDTHS", str(list(widths))).replace("PAGE", page))
        command = [
            browser,
            "--headless",
            "--disable-gpu",
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND",
            *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
            f"--user-data-dir={folder}/profile",
            "--dump-dom",
            frames.as_uri(),
        ]
        run = subprocess.run(command, capture_output=True, timeout=180, check=True)
    found = json.loads(unescape(re.search(r'id="result">(.*?)</pre>', run.stdout.decode())[1]))
    for width in widths:
        view = found[str(width)]
        assert view["overflow"] <= 0 and not view["outside"], (width, view["outside"][:5])
        assert view["active"] == 0
    return found[str(widths[0])]


def check_reproduction(folder):
    """Check the three files that ``Reproduction.write`` leaves, and return the results by item."""
    folder = Path(folder)
    results = json.loads((folder / "results.json").read_text(encoding="utf-8"))
    for entry in results:
        assert list(entry) == ["item", "printed", "derived", "verdict", "reason"]
        assert entry["verdict"] in ("agrees", "differs", "not-reproducible")
        assert entry["reason"]
    check_latex(folder / "appendix.tex")
    assert check_html(folder / "report.html")["formulas"] > 0
    return {entry["item"]: entry for entry in results}
