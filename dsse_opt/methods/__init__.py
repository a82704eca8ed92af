"""Estimators that are not one mathematical program."""

from __future__ import annotations

from typing import Any

from dsse_opt.estimator import Estimator

METHODS: dict[str, Any] = {"static": Estimator}
