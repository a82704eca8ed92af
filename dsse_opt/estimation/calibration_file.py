"""Write and read `calibration.json`, and bring its older formats up to date."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.estimation import hand_edits
from dsse_opt.estimation.edited_records import adapted, signatures_of
from dsse_opt.io import text
from dsse_opt.measurements.demand_habits import Habits
from dsse_opt.measurements.meter_errors import ChannelName, KnownFault, MeterErrors, channel_names
from dsse_opt.measurements.table import REQUIRED
from dsse_opt.network.connections import Connection
from dsse_opt.network.controls import control_of
from dsse_opt.network.network import Network
from dsse_opt.unknowns.base import Parameter
from dsse_opt.unknowns.correction import Correction, Mover
from dsse_opt.unknowns.lasting_errors import OFFSET, LastingError
from dsse_opt.unknowns.origin import Origin
from dsse_opt.unknowns.wiring import EDITS

FORMAT_VERSION = 2
FILE = "calibration.json"


def fingerprint(network: Network) -> dict[str, Any]:
    """The wiring exactly, and the impedances and ratios to within rounding. Not the loads."""
    elements = sorted(network.grid.elements.items())
    wiring = [(name, [(t.bus, t.nodes) for t in item.terminals]) for name, item in elements]
    laws = [branch.law for branch in sorted(network.grid.branches, key=lambda item: item.name)]
    sizes = [
        [
            np.abs(law.impedance_ohm.real).sum(),
            np.abs(law.impedance_ohm.imag).sum(),
            np.abs(law.incidence).sum(),
        ]
        for law in laws
    ]
    weights = 2 + np.sin(np.arange(len(laws)))
    numbers = weights @ np.log(np.reshape(sizes, (-1, 3)) + 1e-6)
    return {
        "wiring": hashlib.sha256(repr(wiring).encode()).hexdigest(),
        "numbers": numbers.tolist(),
    }


def check_network(made_for: dict[str, Any], network: Network, label: str) -> None:
    present = fingerprint(network)
    if present["wiring"] != made_for["wiring"]:
        cause = "its elements or their connections differ"
    elif not np.allclose(present["numbers"], made_for["numbers"], rtol=0, atol=1e-4):
        cause = "an impedance, a tap or a switch differs"
    else:
        return
    raise InputError(
        f"{label} was made for another network than {network.name}: {cause}. Calibrate again"
    )


def as_json(correction: Correction, table: pd.DataFrame) -> dict[str, Any]:
    """`table` is that of the corrections, which is kept so that an edit of its file shows."""
    number = {item: k for k, item in enumerate(correction.phases)}
    return {
        "format_version": FORMAT_VERSION,
        "network": fingerprint(correction.record),
        "origin": correction.origin and asdict(correction.origin),
        "elements": signatures_of(correction),
        "table": hand_edits.rows_of(table),
        "habits": correction.habits and correction.habits.as_json(),
        "parameters": [asdict(parameter) for parameter in correction.parameters],
        "logs": correction.logs.tolist(),
        "connections": [[asdict(item), phase] for item, phase in correction.phases.items()],
        "switches": correction.switches,
        "movers": {name: asdict(mover) for name, mover in correction.movers.items()},
        "wiring": [[type(edit).__name__, asdict(edit)] for edit in correction.wiring],
        "lasting": [asdict(error) for error in correction.lasting],
        "lasting_sizes": correction.lasting_sizes.tolist(),
        "errors": correction.errors and _errors_as_json(correction.errors),
        "options": [[number[item], phase] for item, phase in correction.options],
        "draws": [[float(f"{number:.5g}") for number in row] for row in correction.draws.tolist()],
    }


def _errors_as_json(errors: MeterErrors) -> dict[str, Any]:
    """The gains, the offsets and the mean export follow from the lasting errors."""
    return {
        "levels": dict(errors.levels),
        "resolutions": list(errors.resolutions.items()),
        "extra_scatter": list(errors.extra_scatter.items()),
        "spreads": list(errors.spreads.items()),
        "exporters": list(errors.exporters),
        "faults": [asdict(fault) for fault in errors.faults],
        "unexplained_pu": errors.unexplained_pu,
        "is_explained": errors.is_explained,
    }


def _errors_of(stored: dict[str, Any]) -> MeterErrors:
    resolutions, extra_scatter, spreads = (
        {ChannelName(*name): float(size) for name, size in stored[key]}
        for key in ("resolutions", "extra_scatter", "spreads")
    )
    errors = MeterErrors(
        levels={name: float(level) for name, level in stored["levels"].items()},
        resolutions=resolutions,
        extra_scatter=extra_scatter,
        spreads=spreads,
        exporters=[ChannelName(*name) for name in stored["exporters"]],
        faults=[
            KnownFault(**f | {"channel": ChannelName(*f["channel"])}) for f in stored["faults"]
        ],
        unexplained_pu=float(stored["unexplained_pu"]),
        is_explained=bool(stored["is_explained"]),
    )
    if not all(0 < level < np.inf for level in errors.levels.values()):
        raise ValueError("a level is not above zero")
    return errors


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 knew one kind of lasting error: a number to add to a pseudo-measurement."""
    places = pd.DataFrame([place for *place, _ in stored["levels"]], columns=REQUIRED[:3])
    names = channel_names(places.assign(pseudo=True))
    width = len(stored["draws"][0]) if stored["draws"] else 0
    return stored | {
        "lasting": [{"kind": OFFSET, "channels": [name], "sigma": 0.0} for name in names],
        "lasting_sizes": [-level for *_, level in stored["levels"]],
        "errors": None,
        "wiring": [],
        "draws": stored["draws"] + [[0.0] * width] * len(names),
    }


def _with_taps_on_their_windings(stored: dict[str, Any], network: Network) -> dict[str, Any]:
    """Version 1 put every tap on the second of two windings. A factor on that ratio is the same as
    its inverse on the first winding's, with the impedance times its square."""
    parameters, logs, draws = (list(stored[key]) for key in ("parameters", "logs", "draws"))
    for k, item in enumerate(stored["parameters"]):
        branches = [control_of(network, name) for name in item["ratio_of"]]
        if branches and all(
            len(branch.terminals) == 2 and not branch.tapped_side for branch in branches
        ):
            added = Parameter(item["element"], "impedance", sigma=2 * item["sigma"])
            draws.insert(len(logs), [2 * number for number in draws[k]])
            parameters.append(asdict(added) | {"impedance_of": item["ratio_of"]})
            logs.append(2 * logs[k])
            logs[k], draws[k] = -logs[k], [-number for number in draws[k]]
    return stored | {"parameters": parameters, "logs": logs, "draws": draws}


def read_correction(
    source: str | os.PathLike[str], network: Network
) -> tuple[Correction, list[str]]:
    """With warnings of what has been edited since: in the records, or in its own table."""
    path = Path(source) / FILE if Path(source).is_dir() else Path(source)
    content = text.read_text(path, InputError)
    try:
        stored = json.loads(content)
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} is of format {stored['format_version']}: it needs a later dsse-opt. "
                "Upgrade dsse-opt, or calibrate again with this version"
            )
        if "elements" not in stored:  # without them, an edit of the records cannot be traced
            check_network(stored["network"], network, str(path))
        if stored["format_version"] == 1:
            stored = _from_version_1(_with_taps_on_their_windings(stored, network))
        lasting = tuple(
            LastingError(**item | {"channels": tuple(ChannelName(*n) for n in item["channels"])})
            for item in stored["lasting"]
        )
        phases = {Connection(**_frozen(item)): int(phase) for item, phase in stored["connections"]}
        parameters = tuple(Parameter(**_frozen(item)) for item in stored["parameters"])
        connections = list(phases)
        options = tuple((connections[index], phase) for index, phase in stored["options"])
        correction = Correction(
            network,
            parameters,
            np.array(stored["logs"], float).reshape(len(parameters)),
            phases,
            dict(stored["switches"]),
            lasting,
            np.array(stored["lasting_sizes"], float).reshape(len(lasting)),
            stored["errors"] and _errors_of(stored["errors"]),
            options,
            np.array(stored["draws"] or np.zeros((0, 0)), float),
            tuple(EDITS[kind](**_frozen(fields)) for kind, fields in stored["wiring"]),
            {name: Mover(**fields) for name, fields in stored.get("movers", {}).items()},
            Habits.of(stored["habits"]) if stored.get("habits") else None,
            Origin(
                **stored.get("origin") or {"name": hashlib.sha256(content.encode()).hexdigest()}
            ),
        )
        if len(correction.draws) != len(correction.values) + len(options) or not np.isfinite(
            correction.draws.sum() + correction.values.sum()
        ):
            raise ValueError("its numbers are incomplete")
        told = (
            list(hand_edits.hand_edits(path.parent, stored["table"])) if "table" in stored else []
        )
        if "elements" in stored:
            correction, said = adapted(correction, stored["elements"], str(path))
            told += [said] * bool(said)
    except InputError:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as cause:
        raise InputError(
            f"{path}: this is not a calibration, or a damaged one ({cause!r}). Give the folder "
            "that `dsse-opt calibrate` wrote, or calibrate again"
        ) from None
    return correction, told


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
