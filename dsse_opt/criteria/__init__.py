"""Criteria: what each reading's error costs."""

from dsse_opt.criteria.base import Criterion
from dsse_opt.criteria.rwlav import RWLAV
from dsse_opt.criteria.rwls import RWLS
from dsse_opt.criteria.wlav import WLAV
from dsse_opt.criteria.wls import WLS

CRITERIA: dict[str, type[Criterion]] = {block.name: block for block in (WLS, RWLS, WLAV, RWLAV)}
