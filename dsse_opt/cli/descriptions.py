"""What each command's `--help` says of it."""

from __future__ import annotations

from typing import NamedTuple


class Description(NamedTuple):
    """`summary` stands in the list of commands. `example` is what follows `dsse-opt`."""

    summary: str
    text: str
    example: str


COMMANDS = {
    "demo": Description(
        "estimate the IEEE 13-node feeder from simulated meters",
        "Simulate noisy meters on the IEEE 13-node feeder, estimate its voltages, and print them "
        "beside the true ones. It needs no files and writes none.",
        "demo",
    ),
    "story": Description(
        "go from a street's exports and wrong records to a week's report",
        "Write the meter exports of a simulated street whose records are wrong. Then calibrate "
        "it and estimate it, and show each command that does so. It needs no files of yours.",
        "story --days 2 --out story",
    ),
    "simulate": Description(
        "run a power flow and write what meters would read",
        "Solve the network's power flow, and write noisy readings of it to measurements.csv, "
        "with the true state beside them. Use it to try an estimator where the truth is known.",
        "simulate ieee13 --seed 1 --out simulated",
    ),
    "estimate": Description(
        "estimate every voltage, flow and injection from readings",
        "Find the state of the network that fits the readings best, with a standard deviation "
        "for every value. Readings with times give a series, which also says which customers "
        "were outside the limits, what was overloaded, and which meters are faulty.",
        "estimate Master.dss exports --meters meters.csv --report --out week",
    ),
    "calibrate": Description(
        "find what is wrong in the records: phases, cables, taps, meters, wiring",
        "From the readings of a day or more, find which of the network's records are wrong, and "
        "learn how the meters behave. The findings are in corrections.csv. Give the folder to "
        "`estimate --calibration` to use them.",
        "calibrate Master.dss exports --meters meters.csv --out calibration",
    ),
    "fleet": Description(
        "calibrate and estimate many feeders, from exports that they share",
        "Split the exports by feeder. Calibrate each feeder that has no calibration, or a stale "
        "one, and estimate the times that its folder lacks. A feeder that fails does not stop "
        "the others. report.html ranks the feeders by what needs attention.",
        "fleet feeders.csv exports --meters register.csv --tables voltages --out fleet",
    ),
    "inspect": Description(
        "show how files of readings are read, and map their columns",
        "Show what each column of a file is taken for, and why. It also writes a map of the "
        "columns, which you can correct and give to any command with --columns. Start here when "
        "a file is refused.",
        "inspect export.csv",
    ),
    "place": Description(
        "choose the meters that would most improve an estimate",
        "Choose further meters one at a time, each for how much it lowers the largest standard "
        "deviation of any voltage. Give a --budget, a --target, or both. Of a series, the "
        "snapshot with the usual number of readings is used.",
        "place ieee13 --pseudo --budget 3 --out plan",
    ),
    "bench": Description(
        "run a study: many feeders, meters and estimators",
        "Run every combination of feeders, meters, errors and estimators that a study file "
        "lists, and write a row for each to results.csv. A second run adds only the rows that "
        "the folder lacks.",
        "bench cases/small.toml --out study",
    ),
    "data": Description(
        "get the public ENWL and IEEE feeders",
        "Download the public feeders and load profiles that the bundled studies use, and check "
        "their contents. `path` prints the folder that they are kept in.",
        "data fetch enwl",
    ),
}
