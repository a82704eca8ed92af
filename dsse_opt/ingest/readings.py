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
    """Read and check tables of readings, or the exports of meters.

    The encoding, the separator and the row of the header are found without help. The options are
    for what a file cannot show.

    Parameters
    ----------
    source : path, DataFrame or list of them
        CSV, TSV, xlsx, Parquet, NEM12 or Green Button files, their archives, or their folder.
    meters : path or DataFrame, optional
        For exports, the register: a table that gives each `meter` its `element`.
    columns : path or DataFrame, optional
        For a wide table, what each column is. With `meters`, what the unknown headers mean.
    decimal : {'.', ','}, optional
        The decimal mark.
    dayfirst : bool, optional
        Whether 01/02/2024 is in February.
    timezone : str, optional
        The zone of times that have no offset, such as `Europe/London`.
    interval_min : float, optional
        The minutes that an energy in kWh was counted over.
    stamps : {'start', 'end'}, optional
        Which end of its interval an export's time is.

    Returns
    -------
    DataFrame
        A row for each reading, indexed by its line in the file. With `meters`, its
        `attrs["account"]` says how the files were read.

    Raises
    ------
    MeasurementError
        With the file, the row and the cause.

    Examples
    --------
    >>> import dsse_opt as dsse
    >>> story = dsse.cases.street_exports("street", days=1)
    >>> dsse.read_measurements(story.exports, meters=story.meters).time.nunique()
    48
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
