"""Build the manual into `build/manual`, as `make docs` does. A broken link fails the build.

The pages lie beside the examples that they describe, so they are gathered into one folder first.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import dsse_opt as dsse

ROOT = Path(__file__).parents[1]
SOURCE = ROOT / "build/manual-source"
INTRODUCTION = """# Classes and functions

This page is made from the docstrings. Each name is in `import dsse_opt as dsse`.
[The overview](api.md) sorts them by their use.
"""


def reference():
    entries = []
    for name in sorted(dsse.__all__, key=str.lower):
        item = getattr(dsse, name)
        path = item.__name__ if name in ("cases", "plots") else f"{item.__module__}.{name}"
        entries.append(f"::: {path}\n")
    return "\n".join([INTRODUCTION, *entries])


if __name__ == "__main__":
    shutil.rmtree(SOURCE, ignore_errors=True)
    for folder in ("docs", "cases", "criteria", "formulations"):
        shutil.copytree(
            ROOT / folder, SOURCE / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
    for file in ("README.md", "dsse_opt/ingest/vocabulary.toml"):
        (SOURCE / file).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / file, SOURCE / file)
    for page in SOURCE.rglob("*.md"):  # a block of code may name the file that it is saved as
        text = re.sub(r"(?m)^```(\w+) (\S+)$", r'```\1 title="\2"', page.read_text("utf-8"))
        page.write_text(text, encoding="utf-8")
    (SOURCE / "docs/reference.md").write_text(reference(), encoding="utf-8")
    sys.exit(subprocess.call([sys.executable, "-m", "mkdocs", "build", "--strict"], cwd=ROOT))
