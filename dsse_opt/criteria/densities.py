"""The cost -2 log(f / max f) of each distribution.

A distribution's mean is the reading's value and its standard deviation the reading's sigma.
Numbers in brackets give only what those two cannot: a range, or a mixture's components.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dsse_opt.criteria.base import Term
from dsse_opt.errors import InputError
from dsse_opt.lazy_pyomo import pyo
from dsse_opt.mappings.algebra import Expression


def normal(term: Term, numbers: list[float]) -> Expression:
    _no_numbers("normal", numbers)
    return term.error**2


def lognormal(term: Term, numbers: list[float]) -> Expression:
    variance = math.log1p(_spread("lognormal", term, numbers) ** 2)
    mode = term.value * math.exp(-1.5 * variance)
    return pyo.log(_scaled(term, 0, mode)) ** 2 / variance


def exponential(term: Term, numbers: list[float]) -> Expression:
    """It starts at `value - sigma`, which is zero when the two are equal."""
    _no_numbers("exponential", numbers)
    return 2 * _scaled(term, term.value - term.sigma, term.sigma)


def gamma(term: Term, numbers: list[float]) -> Expression:
    shape = _spread("gamma", term, numbers) ** -2
    _bounded("gamma", shape)
    x = _scaled(term, 0, term.value / shape)
    return 2 * (x - (shape - 1) - _log_ratio(shape - 1, x, shape - 1))


def weibull(term: Term, numbers: list[float]) -> Expression:
    from scipy.optimize import brentq

    target = math.log1p(_spread("weibull", term, numbers) ** 2)

    def excess(shape: float) -> float:
        return math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape) - target

    _bounded("weibull", term.value / term.sigma)
    if excess(1e5) > 0:
        raise InputError("sigma is too small a share of the value for weibull: use normal")
    shape = max(brentq(excess, 0.5, 1e5, xtol=1e-13), 1.0)
    x, peak = _scaled(term, 0, term.value / math.gamma(1 + 1 / shape)), 1 - 1 / shape
    return 2 * (x**shape - peak - _log_ratio(shape - 1, x, peak ** (1 / shape)))


def beta(term: Term, numbers: list[float]) -> Expression:
    """`beta(low, high)`: scaled to that range."""
    if len(numbers) != 2 or not numbers[0] < term.value < numbers[1]:
        raise InputError("beta needs a range that holds the value, as in beta(0 5)")
    low, width = numbers[0], numbers[1] - numbers[0]
    mean = (term.value - low) / width
    both = mean * (1 - mean) / (term.sigma / width) ** 2 - 1
    _bounded("beta", min(mean, 1 - mean) * both)
    left, right = max(mean * both - 1, 0), max((1 - mean) * both - 1, 0)
    x, mode = _scaled(term, low, width, upper=1), left / ((left + right) or 1)
    return -2 * (_log_ratio(left, x, mode) + _log_ratio(right, 1 - x, 1 - mode))


def mixture(term: Term, numbers: list[float]) -> Expression:
    """`mixture(weight mean sigma; ...)`. The solver finds the peak that the others lead it to."""
    if not numbers or len(numbers) % 3 or min(numbers[::3] + numbers[2::3]) <= 0:
        raise InputError(
            "mixture needs a positive weight, a mean and a positive sigma for each component, "
            "as in mixture(0.7 1.0 0.3; 0.3 4.0 1.0)"
        )
    weights, means, sigmas = np.reshape(numbers, (-1, 3)).T
    peaks = means
    for _ in range(200):  # the mean shift climbs from each mean to a peak
        shares = weights / sigmas * np.exp(-0.5 * ((peaks[:, None] - means) / sigmas) ** 2)
        peaks = shares @ (means / sigmas**2) / (shares @ sigmas**-2)
    heights = shares.sum(axis=1)
    term.error.set_value((peaks[heights.argmax()] - term.value) / term.sigma)
    exponents = [
        math.log(weight / sigma / heights.max()) - 0.5 * ((term.estimate - mean) / sigma) ** 2
        for weight, mean, sigma in np.reshape(numbers, (-1, 3)).tolist()
    ]
    # Taking out a smooth maximum changes nothing, but keeps the sum from underflowing.
    top = exponents[0]
    for exponent in exponents[1:]:
        larger = term.variable(start=max(pyo.value(top), pyo.value(exponent)))
        term.require(larger == (top + exponent + pyo.sqrt((top - exponent) ** 2 + 1)) / 2)
        top = larger
    return -2 * (top + pyo.log(sum(pyo.exp(exponent - top) for exponent in exponents)))


DENSITIES: dict[str, Callable[[Term, list[float]], Expression]] = {
    density.__name__: density
    for density in (normal, lognormal, exponential, gamma, weibull, beta, mixture)
}


def _scaled(term: Term, origin: float, scale: float, upper: float | None = None) -> Any:
    """(h - origin) / scale, as a variable whose bounds keep the solver inside the support."""
    x = term.variable(start=(term.value - origin) / scale, lower=0, upper=upper)
    term.require((origin + scale * x - term.value) / term.sigma == term.error)
    return x


def _log_ratio(power: float, x: Expression, at: float) -> Expression:
    """log((x / at)^power), which is zero when the power is."""
    return power * pyo.log(x / at) if power > 1e-9 else 0.0


def _no_numbers(name: str, numbers: list[float]) -> None:
    if numbers:
        raise InputError(f"{name} takes no parameters: its mean is the value, and sigma its spread")


def _spread(name: str, term: Term, numbers: list[float]) -> float:
    """The coefficient of variation."""
    _no_numbers(name, numbers)
    if term.value <= 0:
        raise InputError(
            f"{name} needs a value above zero. Use the normal distribution for this reading"
        )
    return term.sigma / term.value


def _bounded(name: str, shape: float) -> None:
    if shape < 1 - 1e-9:
        raise InputError(
            f"with so large a sigma the {name} density has no maximum. Give a smaller sigma, or "
            "use the normal distribution"
        )
