"""Read the readings of one run into memory."""

from __future__ import annotations

import pandas as pd

from dsse_opt.ingest.recording import Recording
from dsse_opt.ingest.sources import Source, Sources, validated_pieces
from dsse_opt.ingest.table_times import Timeline
from dsse_opt.io.tables import joined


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
    table = joined(validated_pieces(source, columns, decimal))
    timeline.scan(table)
    timeline.parse()
    stamped = timeline.stamp(table)
    if not timezone and (zone := getattr(table.dtypes.get("time"), "tz", None)):
        stamped["time"] = stamped["time"].dt.tz_convert(zone)
    return timeline.finish(stamped)
