"""Read the readings of one run into memory."""

from __future__ import annotations

import pandas as pd

from dsse_opt.ingest.recording import Recording
from dsse_opt.ingest.sources import Source, Sources, validated_pieces
from dsse_opt.ingest.table_times import Timeline
from dsse_opt.io.tables import joined, within_row_limit


def read_measurements(
    source: Sources,
    *,
    meters: Source | None = None,
    columns: Source | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    interval_min: float | None = None,
    stamps: str | None = None,
) -> pd.DataFrame:
    """Read and check a CSV, TSV, xlsx or Parquet file, a folder, a DataFrame, or a list of those.

    The encoding, the separator and the header's row are found by themselves. The options are
    for what a file cannot show. The result is indexed by line, so that later errors can name it.
    With `meters`, its `attrs["account"]` says how the files were read. Raises `MeasurementError`.

    meters        for meters' exports, the register of `meter` and `element`
    columns       for a wide table, what each column is; with `meters`, what unknown words mean
    decimal       "." or ","
    dayfirst      whether 01/02/2024 is in February
    timezone      that of times with no offset, such as "Europe/London"
    interval_min  the minutes that an energy in kWh was counted over
    stamps        "start" or "end", of an export's intervals
    """
    if meters is not None or stamps is not None:
        with Recording(
            source,
            meters=meters,
            columns=columns,
            decimal=decimal,
            dayfirst=dayfirst,
            timezone=timezone,
            interval_min=interval_min,
            stamps=stamps,
        ) as recording:
            table = recording.whole()
            table.attrs["account"] = "\n".join(recording.account)
            return table
    timeline = Timeline(dayfirst, timezone, interval_min)
    pieces = within_row_limit(validated_pieces(source, columns, decimal))
    zones = {getattr(piece.dtypes.get("time"), "tz", None) for piece in pieces}
    for piece in pieces:
        timeline.scan(piece)
    timeline.parse()
    for step in (timeline.stamp, timeline.finish):
        for k, piece in enumerate(pieces):  # each replaces its own, so that no copy of all is made
            pieces[k] = step(piece)
    table = joined(pieces)
    if not timezone and len(zones) == 1 and (zone := zones.pop()):
        table["time"] = table["time"].dt.tz_convert(zone)
    return table
