"""Run the rows of a study that its folder does not hold yet."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from itertools import islice, product
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from dsse_opt.batch import cluster, study_inputs, study_summary
from dsse_opt.batch.sandbox import LostError
from dsse_opt.batch.scenario import Scenario
from dsse_opt.batch.study import MAX_ROWS, Study, read_study
from dsse_opt.batch.study_journal import Journal, open_journal
from dsse_opt.batch.study_row import run_row
from dsse_opt.batch.user_blocks import Blocks, additions, label
from dsse_opt.errors import InputError, NetworkError, warn
from dsse_opt.io.text import read_text

Job = dict[str, Any]  # a case, step and seed, and one of the study's variants


def run(
    path: Path,
    out: Path,
    data: Path,
    only: str | None,
    jobs: int | None,
    scheduler: str | None,
    progress: bool,
) -> pd.DataFrame:
    study, folders = read_study(path), study_inputs.Folders(path, data)
    cases = study_inputs.find_cases(study, folders)
    chosen = study_inputs.matching(cases, only, folders) if only else cases
    profiles, planned = _profiles(study, folders), _plan(study, cases, path)
    blocks = Blocks(path, study.variants())
    # Defaults are left out, so that a key added in a later version does not make it another study.
    identity = study.model_dump(mode="json", exclude_defaults=True)
    identity |= {
        name: hashlib.sha256(table.tobytes()).hexdigest() for name, table in profiles.items()
    }

    with open_journal(out, identity) as journal:
        for case in cases:
            if case.path:
                journal.check_case(case.name, case.path)
        editions = {name: journal.edition(name, file) for name, file in blocks.files.items()}
        if any(editions.values()):
            planned = {
                case: _with_editions(rows, blocks, editions) for case, rows in planned.items()
            }
        todo = {
            case: [job for key, job in planned[case].items() if key not in journal.rows]
            for case in chosen
        }
        total, left = sum(len(planned[case]) for case in chosen), sum(map(len, todo.values()))
        try:
            with tqdm(
                total=total, initial=total - left, unit="row", disable=not progress, mininterval=1
            ) as bar:
                for job, found in (
                    _outcomes(study, profiles, blocks, todo, journal, jobs, scheduler)
                    if left
                    else ()
                ):
                    journal.add_row(_key(job), _described(job) | found)
                    bar.update()
        finally:
            keys = (key for case in cases for key in planned[case] if key in journal.rows)
            results = study_summary.table_of(journal.rows[key] for key in keys)
            if len(results):
                study_summary.write_outputs(results, out, read_text(path, InputError))
    if failed := int((results.status != "solved").sum()):
        warn(
            f"{failed} of {len(results)} rows were not solved. The columns status and message of "
            "results.csv say why"
        )
    return results


def _profiles(study: Study, folders: study_inputs.Folders) -> dict[str, Any]:
    if study.profiles is None:
        return {}
    patterns = {"load": study.profiles.load, "pv": study.profiles.pv}
    last = max(study.profiles.steps)
    return {
        name: study_inputs.read_profile(text, folders, last)
        for name, text in patterns.items()
        if text
    }


def _plan(
    study: Study, cases: list[study_inputs.Case], path: Path
) -> dict[study_inputs.Case, dict[str, Job]]:
    steps = study.profiles.steps if study.profiles else [None]
    variants = list(islice(study.variants(), MAX_ROWS + 1))
    if len(cases) * len(steps) * len(study.seeds) * len(variants) > MAX_ROWS:
        raise InputError(
            f"{path}: the study has more than the limit of {MAX_ROWS} rows. Split it into several "
            "studies"
        )
    planned = {}
    for case in cases:
        jobs = (
            # A tracker's row is the whole stream, so it is the same job at every step.
            {
                "case": case.name,
                "step": None if variant["method"] == "tracking" else step,
                "seed": seed,
                **variant,
            }
            for step, seed, variant in product(steps, study.seeds, variants)
        )
        planned[case] = {_key(job): job for job in jobs}
    return planned


def _with_editions(
    rows: dict[str, Job], blocks: Blocks, editions: dict[str, str]
) -> dict[str, Job]:
    """A job whose code has been edited becomes another job, so it runs again."""
    jobs = []
    for job in rows.values():
        edited = [editions[name] for name in blocks.files_of(job) if editions[name]]
        jobs.append(job | {"editions": edited} if edited else job)
    return {_key(job): job for job in jobs}


def _key(job: Job) -> str:
    return hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:24]


def _described(job: Job) -> dict[str, Any]:
    """A row's columns before it has run."""
    options = {
        key: value for key, value in job.items() if key not in ("case", "step", "seed", "editions")
    }
    named = {key: value for key, value in job.items() if key in study_summary.COLUMNS}
    named |= {key: label(job[key]) for key in ("method", "formulation", "criterion")}
    return {"label": additions(job), "message": "", **named, "options": json.dumps(options)}


def _outcomes(
    study: Study,
    profiles: dict[str, Any],
    blocks: Blocks,
    todo: dict[study_inputs.Case, list[Job]],
    journal: Journal,
    jobs: int | None,
    scheduler: str | None,
) -> Iterator[tuple[Job, dict[str, Any]]]:
    unread: list[tuple[Job, dict[str, Any]]] = []

    def pieces() -> Iterator[cluster.Work]:
        """Feeders are read here, one at a time while the workers solve."""
        for case, waiting in todo.items():
            if not waiting:
                continue
            try:
                network = case.read(study)
            except NetworkError as error:
                unread.extend(
                    (job, {"status": "invalid", "message": str(error)}) for job in waiting
                )
                if case.path:
                    journal.add_case(case.name, case.path, [case.path.resolve()])
                continue
            if case.path:
                journal.add_case(case.name, case.path, network.grid.files)
            shared = blocks.dumps(
                Scenario(case.name, network, study, **profiles, blocks=blocks.found)
            )
            yield from (cluster.Work(shared, run_row, job, study.time_limit_s) for job in waiting)

    with cluster.connect(jobs, scheduler) as workers:
        for piece, answer in workers.run(pieces()):
            lost = isinstance(answer, LostError)
            yield (
                piece.item,
                {"status": answer.status, "message": answer.message} if lost else answer,
            )
    yield from unread
