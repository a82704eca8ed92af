"""Run every notebook, and save it with its outputs: `python docs/notebooks.py`."""

import shutil
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted(Path(__file__).parent.parent.glob("[a-z]*/*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(path.parents[1] / "cases", Path(scratch) / "cases")
        (folder := Path(scratch) / path.parent.name).mkdir()
        where = {"metadata": {"path": folder}}
        NotebookClient(notebook, resources=where, record_timing=False).execute()
    for cell in (cell for cell in notebook.cells if "outputs" in cell):
        # Python's warnings begin with the path of a file on the machine that ran them.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)
