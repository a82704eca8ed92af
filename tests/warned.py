"""Catch the package's warnings, so that a test can read them."""

import warnings

import dsse_opt as dsse


def with_warnings(function, *arguments, **options):
    """Return what a function returns, and the messages of the package's warnings meanwhile."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dsse.DsseWarning)
        result = function(*arguments, **options)
    return result, [str(item.message) for item in caught if item.category is dsse.DsseWarning]
