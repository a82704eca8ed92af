"""Read all exports of one run into readings, each stamped with the start of its interval."""

from __future__ import annotations

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dsse_opt.errors import InputError, MeasurementError, listing, unknown_choice, warn
from dsse_opt.ingest import nem12, read_summary
from dsse_opt.ingest.column_roles import header_score
from dsse_opt.ingest.export_times import ExportTimes
from dsse_opt.ingest.green_button import add_green_button, is_xml
from dsse_opt.ingest.intake import Intake
from dsse_opt.ingest.melting import add_table
from dsse_opt.ingest.netting import Key, added, netted
from dsse_opt.ingest.plausibility import check_roof, exports_at_all_hours
from dsse_opt.ingest.register import Meter, Register, read_meanings
from dsse_opt.ingest.spool import Spool
from dsse_opt.ingest.state_channels import log_of
from dsse_opt.ingest.streams import Streams
from dsse_opt.io.tables import MAX_STREAMED_BYTES, read_pieces
from dsse_opt.io.text import first_bytes
from dsse_opt.measurements.numbers import DecimalMark
from dsse_opt.measurements.quantities import LIKELY, NET, POWERS
from dsse_opt.measurements.table import LINE, REQUIRED
from dsse_opt.timeseries.resampling import TimeGrid

_READING = np.dtype([("slot", "i8"), ("value", "f8"), ("sigma", "f8"), (LIKELY, "f8")])


_NOT_TEXT = (b"PK\x03", b"PAR1", b"\xd0\xcf")  # with which workbooks and Parquet files begin
_HISTORIANS_STEP_MIN = 15  # where no file has a step of its own: the commonest in metering


class Exports:
    """`take` each file, then `settle`, and then ask for the `rows` of some `times`.

    `formats` are those of the files that were taken. If they are `alone`, others hold the readings
    of the register's other meters.
    """

    def __init__(
        self,
        meters: Any,
        columns: Any,
        *,
        stamps: str | None,
        alone: bool,
        spool: Spool | None = None,
        **options: Any,
    ) -> None:
        if stamps not in (None, "start", "end"):
            raise InputError(unknown_choice("stamps", stamps, ["start", "end"]))
        self._register = meters if isinstance(meters, Register) else Register(meters)
        self._stamps, self._options, self._alone = stamps, options, alone
        meanings = {} if columns is None else read_meanings(columns)
        self._spool = spool or Spool(tempfile.TemporaryFile())  # noqa: SIM115
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.intake, self.formats = Intake(self._spool, self._register, meanings), dict[str, None]()
        self._channels: list[dict[str, Any]] = []
        self._spans: list[tuple[int, int]] = []  # of each one's readings in the file
        self._slots = np.zeros(0, np.int64)

    def close(self) -> None:
        self._file.close()
        self._spool.scratch.close()

    def take(self, source: Path | pd.DataFrame, mark: DecimalMark) -> Iterable[pd.DataFrame] | None:
        """Returns the pieces of a table of readings, which is no export."""
        start = (
            first_bytes(source, MeasurementError, MAX_STREAMED_BYTES)
            if isinstance(source, Path)
            else b""
        )
        if isinstance(source, Path) and is_xml(start):
            self.formats["Green Button XML"] = None
            add_green_button(source, self.intake)
            return None
        if isinstance(source, Path) and not start.startswith(_NOT_TEXT) and nem12.opening(source):
            self.formats["NEM12"] = None
            nem12.add_nem12(source, self.intake, mark, is_zoned=bool(self._options["timezone"]))
            return None
        pieces: Iterator[pd.DataFrame] = iter([source])
        if isinstance(source, Path):
            pieces = read_pieces(
                source,
                ("meter", "time", "value"),
                score=lambda cells: header_score(self._register, cells),
            )
        first = next(pieces)
        if len({str(name).strip().lower() for name in first} & set(REQUIRED[:2])) == 2:
            self.formats["a table of readings"] = None
            return chain([first], pieces)
        self.formats["an export in a table"] = None
        add_table(chain([first], pieces), self.intake, mark)
        return None

    def log(self) -> list[pd.DataFrame]:
        """The states of taps and switches, a table for each channel."""
        if not self._spool.states:
            return []
        return list(log_of(self._spool, self._register, ExportTimes(self._spool, **self._options)))

    def settle(self) -> None:
        spool, meters = self._spool, self._register.meters
        spool.flush()
        if not spool.places:
            raise MeasurementError(read_summary.nothing(spool, self._register))
        clocks = ExportTimes(spool, **self._options)
        streams = Streams(spool, clocks, self._stamps, self._options["interval_min"])
        self.tz, self.grid, by_place = (
            clocks.tz,
            _grid_of(streams, self._options["interval_min"]),
            defaultdict(list),
        )
        for index, meter in enumerate(meters):
            by_place[meter.element, meter.side].append(index)
        doubts: dict[str, list[str]] = defaultdict(list)
        for at_place in by_place.values():
            self._join(
                list(self._netted(at_place, streams, doubts)), [meters[k] for k in at_place], doubts
            )
        said = [f"{len(names)} {what}: {listing(names)}" for what, names in doubts.items()]
        if not self._channels:
            raise MeasurementError(read_summary.nothing(spool, self._register, said))
        self.times = self.times_of(self._slots)
        self.channels = (
            pd.DataFrame(self._channels).set_index(LINE).assign(file=self._register.file)
        )
        self.account = list(
            read_summary.lines(spool, self._register, streams, self.times, self.grid.step)
        )
        said = [*read_summary.warnings(spool, self._register, self._alone), *said]
        if any(spool.unused.values()) and (unmatched := list(self.intake.unmatched())):
            said.append(
                f"these lines of the map match no header and no cell: {listing(unmatched)}. "
                "`dsse-opt inspect` shows how the file spells them"
            )
        for message in (*said, *nem12.missing_streams(self.intake)):
            warn(message)
        spool.scratch.truncate(0)

    def _netted(
        self, indices: list[int], streams: Streams, doubts: dict[str, list[str]]
    ) -> Iterator[tuple[Meter, Key, pd.DataFrame, str]]:
        for index in indices:
            meter = self._register.meters[index]
            try:
                readings, signs = netted(
                    meter, list(streams.means(index, self._spool.left_out)), self.grid
                )
            except MeasurementError:
                raise
            except ValueError as cause:
                raise MeasurementError(f"{self._register.file}, row {meter.row}: {cause}") from None
            if signs == {-1} and meter.element.startswith("load."):
                doubts["meters have an export but no import, and their powers are left out"].append(
                    meter.name
                )
                readings = {key: table for key, table in readings.items() if key[0] not in POWERS}
            powers = [table.value for key, table in readings.items() if key[0] == "p"]
            if meter.element.startswith("pvsystem.") and powers:
                made = sum(powers) * (1 if signs == {None} else -1)
                check_roof(made, self.grid, f"{self._register.file}, row {meter.row}", meter.name)
            if (
                meter.element.startswith("load.")
                and powers
                and exports_at_all_hours(sum(powers), self.grid)
            ):
                doubts[
                    "meters of loads export at all hours, so their import and export may be swapped"
                ].append(meter.name)
            for key, table in readings.items():
                yield meter, key, table, "as read" if signs == {None} else "import"

    def _join(
        self,
        found: list[tuple[Meter, Key, pd.DataFrame, str]],
        meters: list[Meter],
        doubts: dict[str, list[str]],
    ) -> None:
        """Customers' meters on one element add up. Those on a branch or source check each other."""
        adds = not meters[0].element.startswith(
            ("line.", "transformer.", "trafo.", "vsource.", "source.", "ext_grid.")
        )
        groups: dict[tuple[str, str, str], list[tuple[Meter, pd.DataFrame, str]]] = defaultdict(
            list
        )
        for meter, (quantity, phase), table, way in found:
            if len(table) and not (adds and quantity == "cm" and len(meters) > 1):
                groups[quantity, phase, "" if adds and quantity in POWERS else meter.name].append(
                    (meter, table, way)
                )
        for (quantity, phase, alone), group in groups.items():
            (meter, _, way), names = group[0], [channel.name for channel, *_ in group]
            if not alone and any(
                m.name not in names and (m.phase == meter.phase or not (m.phase and meter.phase))
                for m in meters
            ):
                what = (
                    "elements have a meter with no such readings, so the others' powers are left "
                    "out"
                )
                doubts[what] += [meter.element] * (
                    quantity == "p" and meter.element not in doubts[what]
                )
                if not doubts[what]:
                    del doubts[what]
                continue
            if len(table := added([means for _, means, _ in group]).dropna(subset=LIKELY)):
                self._keep(table)
                place = {
                    "element": meter.element,
                    "quantity": quantity,
                    "phase": phase,
                    "side": meter.side,
                }
                self._channels.append(
                    place
                    | {
                        "id": "+".join(names),
                        NET: way if quantity in POWERS else "voltage" * (quantity == "vm"),
                        LINE: meter.row,
                    }
                )

    def _keep(self, table: pd.DataFrame) -> None:
        rows = np.zeros(len(table), _READING)
        rows["slot"], rows["value"], rows["sigma"] = table.index, table.value, table.variance**0.5
        rows[LIKELY] = table.likely.where(table.value.isna())
        start = self._file.seek(0, 2) // _READING.itemsize
        self._file.write(rows.tobytes())
        self._spans.append((start, start + len(rows)))
        if not np.array_equal(self._slots, rows["slot"]):
            self._slots = np.union1d(self._slots, rows["slot"])

    def times_of(self, slots: np.ndarray) -> pd.DatetimeIndex:
        times = pd.DatetimeIndex(
            (self.grid.origin + slots * self.grid.step).astype("M8[s]")
        ).as_unit("us")
        return times if self.tz is None else times.tz_localize("UTC").tz_convert(self.tz)

    def slots_of(self, times: Any) -> np.ndarray:
        """A clock may be a little early."""
        seconds = pd.DatetimeIndex(times).as_unit("s").asi8 + min(self.grid.step // 20, 30)
        return (seconds - self.grid.origin) // self.grid.step

    def on_grid(self, times: Any) -> pd.DatetimeIndex:
        return self.times_of(self.slots_of(times))

    def rows(self, runs: Iterable[pd.Index]) -> Iterator[pd.DataFrame]:
        """The readings of each run of times. The runs are in order, and leave out none."""
        cursors = [start for start, _ in self._spans]
        for times in runs:
            parts, last = [], self.slots_of(times[-1:])[0]
            for k, (_, end) in enumerate(self._spans):
                self._file.seek(cursors[k] * _READING.itemsize)
                rows = np.frombuffer(
                    self._file.read(min(len(times), end - cursors[k]) * _READING.itemsize), _READING
                )
                parts.append(rows[: rows["slot"].searchsorted(last, "right")].tobytes())
                cursors[k] += len(parts[-1]) // _READING.itemsize
            rows = np.frombuffer(b"".join(parts), _READING)
            order = np.argsort(rows["slot"], kind="stable")
            channel = np.arange(len(parts)).repeat(
                [len(part) // _READING.itemsize for part in parts]
            )
            numbers = {name: rows[name][order] for name in ("value", "sigma", LIKELY)}
            yield self.channels.take(channel[order]).assign(
                **numbers, time=self.times_of(rows["slot"][order])
            )

    @property
    def has_no_readings(self) -> bool:
        """Whether all the files were tables of readings, or exports of states alone."""
        self._spool.flush()
        return not self._spool.files or bool(self._spool.states and not self._spool.places)

    @property
    def count(self) -> int:
        return self._spans[-1][1]


def _grid_of(streams: Streams, interval_min: float | None) -> TimeGrid:
    """That of most energies, or else of most channels."""
    votes: dict[int, Counter[TimeGrid]] = defaultdict(Counter)
    for meter in streams.sample:
        for channel, means in streams.means(meter, Counter()):
            if means.are_held:
                votes[-1][TimeGrid(round(60 * (interval_min or _HISTORIANS_STEP_MIN)), 0)] += 1
            elif len(means.width):
                step = int(np.quantile(means.width, 0.5, method="lower"))
                origin = int(np.quantile(means.start % step, 0.5, method="lower"))
                votes[channel.is_energy + (channel.quantity in POWERS)][TimeGrid(step, origin)] += 1
    return votes[max(votes)].most_common(1)[0][0] if votes else TimeGrid(1, 0)
