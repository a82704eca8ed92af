"""Store the numbers behind a series' tables, so that days that are added later can join them."""

from __future__ import annotations

import json
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError
from dsse_opt.io.array_records import ArrayRecord, encoded
from dsse_opt.measurements.block import CHANNEL_COLUMNS, channel_keys
from dsse_opt.measurements.observations import MeterChanges
from dsse_opt.measurements.probes import DeadBusError, Locator
from dsse_opt.measurements.table import parse_side
from dsse_opt.metrics.snapshot_figures import Piece, customer_rows
from dsse_opt.network.network import Network
from dsse_opt.timeseries.stored_times import times_as_json, times_of

_BY_CUSTOMER = ("vm_pu", "vm_sigma_pu")
_BY_BRANCH = ("percent", "percent_sigma")
_BY_CHANNEL = ("as_read", "value", "sigma", "used_sigma", "residual")


def encoded_piece(piece: Piece) -> bytes:
    """The labels are an array of bytes, so that listing a series' records does not read them."""
    parts = {item.name: getattr(piece, item.name) for item in fields(piece)}
    arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
    names = [name for name in (*CHANNEL_COLUMNS, "id") if name in piece.channels]
    labels = {name: parts[name] for name in ("customers", "branches", "buses")}
    labels["channels"] = {name: piece.channels[name].tolist() for name in names}
    text = json.dumps(labels, default=str).encode()
    facts: dict[str, Any] = {"times": times_as_json(piece.times), "critical": piece.critical}
    facts |= {"kind": "piece", "is_usual": piece.is_usual}
    return encoded(facts, arrays | {"labels": np.frombuffer(text, np.uint8)})


class PieceReader:
    """Gives the pieces as they stand on today's network, which may have been edited since."""

    def __init__(self, network: Network, meters: MeterChanges | None) -> None:
        self._network, self._meters = network, meters
        self._last: tuple[bytes, dict[str, Any]] = b"", {}

    def __call__(self, record: ArrayRecord, *, is_edited: bool) -> Piece:
        arrays, facts = record.arrays(), record.facts
        if (text := arrays.pop("labels").tobytes()) != self._last[0]:
            labels = json.loads(text)
            channels = pd.DataFrame(labels.pop("channels")).assign(value=1.0, sigma=1.0)
            labels |= {name: list(map(tuple, labels[name])) for name in ("customers", "branches")}
            self._last = text, labels | {"channels": channels, "keys": channel_keys(channels)}
        parts: dict[str, Any] = self._last[1] | arrays
        piece = Piece(
            times=times_of(facts["times"]),
            critical=list(map(tuple, facts["critical"])),
            is_usual=facts["is_usual"],
            **parts,
        )
        return self._on_edited_network(piece) if is_edited else piece

    def _on_edited_network(self, piece: Piece) -> Piece:
        """Without what is gone. A customer with one leg keeps its row if its phase has changed."""
        elements, legs = self._network.grid.elements, dict[str, list[tuple[str, str, str]]]()
        for label in customer_rows(self._network)[0]:
            legs.setdefault(label[0], []).append(label)
        names = [label[0] for label in piece.customers]
        customers = {
            k: legs[name][0] if len(legs[name]) == names.count(name) == 1 else piece.customers[k]
            for k, name in enumerate(names)
            if name in legs
        }
        branches = [k for k, label in enumerate(piece.branches) if label[0] in elements]
        channels = np.flatnonzero(self._can_be_located(piece.channels))
        kept = {name: list(customers) for name in _BY_CUSTOMER} | dict.fromkeys(
            _BY_BRANCH, branches
        )
        kept |= dict.fromkeys(_BY_CHANNEL, channels.tolist())
        return replace(
            piece,
            customers=list(customers.values()),
            branches=[piece.branches[k] for k in branches],
            channels=piece.channels.iloc[channels],
            keys=[piece.keys[k] for k in channels],
            is_usual=False,
            **{name: getattr(piece, name)[:, columns] for name, columns in kept.items()},
        )

    def _can_be_located(self, channels: pd.DataFrame) -> list[bool]:
        locator, found = Locator(self._network), []
        for row in channels.to_dict("records"):
            element, side = row["element"].lower(), parse_side(row.get("side") or "1")
            try:
                phase = row["phase"]
                phase = self._meters.phase(locator, element, phase, side) if self._meters else phase
                locator.probe(element, row["quantity"], phase, side)
                found.append(True)
            except InputError as cause:
                found.append(isinstance(cause, DeadBusError))
        return found
