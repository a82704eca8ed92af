"""The text of a table's cell, whatever type a file or a DataFrame gave it."""

from __future__ import annotations

from typing import Any

import pandas as pd


def cell_text(cell: Any) -> str:
    """Any cell as the text that was typed, and "" for an empty one."""
    if isinstance(cell, str):
        return cell.strip()
    if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
        return ""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)
