"""Networks that come with the package."""

from dsse_opt.cases.baran_wu import baran_wu33
from dsse_opt.cases.generated import lv_feeder
from dsse_opt.cases.ieee import ieee13

__all__ = ["baran_wu33", "ieee13", "lv_feeder"]
