"""Find and read a study's feeders and profiles."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from dsse_opt.batch.study import Study
from dsse_opt.cases import names
from dsse_opt.errors import InputError, listing
from dsse_opt.io.networks import read_network
from dsse_opt.io.text import read_text
from dsse_opt.measurements.numbers import DecimalMark
from dsse_opt.network.arrays import Floats
from dsse_opt.network.editing import fed_at
from dsse_opt.network.network import Network

_FETCH = "give --data, or run `dsse-opt data fetch`"


@dataclass(frozen=True)
class Case:
    name: str
    path: Path | None = None  # None for a bundled case

    def read(self, study: Study) -> Network:
        network = read_network(self.path) if self.path else names.bundled(self.name)
        return fed_at(network, study.feeders.fed_at) if study.feeders.fed_at else network


@dataclass(frozen=True)
class Folders:
    """A path in a study is relative to its file or, failing that, to the data folder."""

    study_file: Path
    data: Path

    def find(self, pattern: str) -> list[tuple[str, Path]]:
        """The matching files in natural order, each with the name that it was found under."""
        pattern = pattern.replace("\\", "/")
        for root in (self.study_file.parent, self.data):
            found = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
            if files := [name for name in sorted(found, key=_natural) if (root / name).is_file()]:
                return [(name.replace(os.sep, "/"), root / name) for name in files]
        hint = f"; {_FETCH}" if pattern.startswith(("enwl/", "ieee/")) else ""
        raise InputError(
            f"{self.study_file}: no file matches {pattern!r}, beside it or in {self.data}{hint}"
        )


def find_cases(study: Study, folders: Folders) -> list[Case]:
    cases = []
    for name in study.feeders.bundled:
        if not names.is_bundled(name):
            raise InputError(f"{folders.study_file}: {name!r} is not one of {names.NAMES}")
        cases.append(Case(name.lower()))
    for pattern in study.feeders.files:
        cases += [Case(name, path) for name, path in folders.find(pattern)]
    for pattern in study.feeders.enwl:
        masters = folders.find("enwl/networks/*/*/Master.dss")
        every = [Case("/".join(name.lower().split("/")[2:4]), path) for name, path in masters]
        cases += matching(every, pattern, folders)
    if not cases:
        raise InputError(
            f"{folders.study_file}: the table `feeders` names no feeder. Give it `bundled` or "
            "`files`"
        )
    return list(dict.fromkeys(cases))


def matching(cases: list[Case], pattern: str, folders: Folders) -> list[Case]:
    found = [case for case in cases if fnmatch.fnmatchcase(case.name.lower(), pattern.lower())]
    if not found:
        known = listing([case.name for case in cases], 3)
        raise InputError(f"{folders.study_file}: {pattern!r} matches none of {known}")
    return found


def read_profile(pattern: str, folders: Folders, last_step: float) -> Floats:
    """A table of numbers with a row for each step. Several files stand side by side."""
    parts = [_read_numbers(path) for _, path in folders.find(pattern)]
    rows = min(len(part) for part in parts)
    if last_step > rows - 1:
        raise InputError(
            f"{folders.study_file}: {pattern} has no step {last_step:g}; its last is {rows - 1}. "
            "Choose steps up to that one"
        )
    return np.hstack([part[:rows] for part in parts])


def _read_numbers(path: Path) -> Floats:
    text = read_text(path, InputError)
    separator = next((mark for mark in ";\t" if mark in text), ",")
    lines = enumerate((line.rstrip(f"{separator} ") for line in text.split("\n")), 1)
    rows = [
        (number, [cell.strip(' "') for cell in line.split(separator)])
        for number, line in lines
        if line
    ]
    while rows and not any(re.fullmatch(r"[-+\d.,eE]*\d[\d.,]*", cell) for cell in rows[0][1]):
        rows.pop(0)  # a title or a header
    if not rows:
        raise InputError(
            f"{path}: there are no numbers in it. A file of load profiles has a row of numbers "
            "for each step"
        )
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width or not all(cells):
            raise InputError(f"{path}, row {number}: expected {width} numbers, as in the first row")

    def fail(position: int, cause: str) -> NoReturn:
        raise InputError(f"{path}, row {rows[position // width][0]}: {cause}")

    return (
        DecimalMark()
        .numbers([cell for _, cells in rows for cell in cells], fail)
        .reshape(-1, width)
    )


def _natural(name: str) -> list[tuple[str, int]]:
    """So that network_2 comes before network_10."""
    return [(text, int(number or 0)) for text, number in re.findall(r"(\D*)(\d*)", name.lower())]
