"""Criteria: what each reading's error costs."""

from dsse_opt.criteria.base import Criterion, Term
from dsse_opt.criteria.huber import Huber
from dsse_opt.criteria.mle import MLE
from dsse_opt.criteria.rwlav import RWLAV
from dsse_opt.criteria.rwls import RWLS
from dsse_opt.criteria.unweighted import LAV, LS
from dsse_opt.criteria.wlav import WLAV
from dsse_opt.criteria.wls import WLS

__all__ = ["CRITERIA", "Criterion", "Term"]

CRITERIA: dict[str, type[Criterion]] = {
    block.name: block for block in (WLS, RWLS, WLAV, RWLAV, Huber, MLE, LS, LAV)
}
