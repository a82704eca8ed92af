"""Power-flow formulations: Ohm's and Kirchhoff's laws, each in its own variables."""

from dsse_opt.formulations.acp import ACP
from dsse_opt.formulations.acr import ACR
from dsse_opt.formulations.base import Formulation
from dsse_opt.formulations.ivr import IVR
from dsse_opt.formulations.lindist3flow import LinDist3Flow
from dsse_opt.mappings.base import Mapping

FORMULATIONS: dict[str, type[Formulation]] = {
    block.name: block for block in (IVR, ACR, ACP, LinDist3Flow)
}


def _described(mappings: dict[str, Mapping]) -> dict[str, tuple[type, dict[str, object]]]:
    """So that a copy, as a worker has, equals its original."""
    return {name: (type(mapping), dict(vars(mapping))) for name, mapping in mappings.items()}


_MAPPINGS = {block: _described(block.mappings) for block in FORMULATIONS.values()}


def is_stock(formulation: Formulation) -> bool:
    """Whether it is one of the package's own, with nothing set on it or changed in its mappings."""
    is_plain = type(formulation) in _MAPPINGS and vars(formulation).keys() <= {"mappings"}
    return is_plain and _described(formulation.mappings) == _MAPPINGS[type(formulation)]
