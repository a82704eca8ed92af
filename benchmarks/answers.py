"""What the answers add to a series' time, from files to files and in memory."""

import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

from common import FEEDERS, data_folder, days, table

import dsse_opt as dsse
from dsse_opt.metrics.series_tables import Gathering
from dsse_opt.results.series_figures import Watcher


def share(run):
    """The processor time within the answers' own calls, over that outside them. Median of three."""
    shares = []
    for _ in range(3):
        spent = [0.0]

        def timed(function, spent=spent):
            def call(*arguments):
                started = time.process_time()
                found = function(*arguments)
                spent[0] += time.process_time() - started
                return found

            return call

        calls = {name: timed(getattr(Gathering, name)) for name in ("__init__", "add", "answers")}
        watching = mock.patch.object(Watcher, "__call__", timed(Watcher.__call__))
        with mock.patch.multiple(Gathering, **calls), watching:
            started = time.process_time()
            run()
            shares.append(spent[0] / (time.process_time() - started - spent[0]))
    return f"{sorted(shares)[1]:.0%}"


def rows(data, folder):
    for name in ("ENWL 1/1", "ENWL 17/6"):
        network = dsse.read_network(data / FEEDERS[name])
        readings = days(network, data)
        for meters in ("sound", "one reversed"):
            is_reversed = (
                readings.element
                == readings.element[readings.element.str.startswith("load")].iloc[0]
            )
            readings.loc[is_reversed, "value"] *= -1 if meters == "one reversed" else 1
            readings.to_csv(folder / "day.csv", index=False)

            def stream(network=network, **options):
                estimator, where = dsse.Estimator(network), folder / "out"
                dsse.stream(estimator, folder / "day.csv", out=where, progress=False, **options)

            def solve(network=network, readings=readings):
                series = dsse.Estimator(network).solve(readings)
                return series.voltages, series.findings

            yield {
                "feeder": name,
                "meters": meters,
                "files, voltages": share(lambda run=stream: run(tables=["voltages"])),
                "files, no table": share(lambda run=stream: run(tables=[])),
                "in memory, voltages": share(solve),
            }


if __name__ == "__main__":
    warnings.simplefilter("ignore", dsse.DsseWarning)
    with tempfile.TemporaryDirectory() as scratch:
        table(list(rows(data_folder(__doc__), Path(scratch))))
