"""The package's warnings in tests. Any that a test does not expect or catch is an error."""

import warnings

import pytest

import dsse_opt as dsse

# How each warning begins.
BAD_DATA = r"\d+ flagged as bad data"
REMOVED = r"removed \d+ as bad data"
HINT = "hint"
POOR_FIT = "the readings fit far worse"
ODD_LEVEL = "the voltages come out near"
UNDERDETERMINED = r"the problem is underdetermined|\d+ of \d+ snapshots are underdetermined"
SOME_DO_NOT_FIT = r"\d+ of \d+ snapshots have readings that do not fit"
MOST_DO_NOT_FIT = "the fit test fails on"
SHARED_ERRORS = "the residuals show that"
NOT_SOLVED = r"\d+ of \d+ snapshots were not solved"
EMPTY_VALUES = r"\d+ readings have an empty value|.* the value is empty"
GAPS = "some values are not readings"
SILENT_METERS = r"\d+ meters of .* have no readings"
PARTLY_READ = r"\d+ elements have a meter with no such readings"
TAKEN_AS_BALANCED = "every sensor is symmetric"
BEHIND_A_METER = ".*taken to be behind a customer's meter"
FAULTY_LEFT_OUT = "the readings of .* are left out while they are faulty"
STILL_UNEXPLAINED = "the corrected network still does not fit"
DEAD_BUSES = ".*no source reaches bus"
NO_POWER_FLOW = ".*its power flow does not converge in OpenDSS"


def expects(*beginnings):
    """Mark a test whose readings are meant to give these warnings, and silence only those."""
    filters = (f"ignore:{beginning}:dsse_opt.DsseWarning" for beginning in beginnings)
    return pytest.mark.filterwarnings(*filters)


def with_warnings(function, *arguments, **options):
    """Return what a function returns, and the messages of the package's warnings meanwhile."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dsse.DsseWarning)
        result = function(*arguments, **options)
    return result, [str(item.message) for item in caught if item.category is dsse.DsseWarning]
