"""Power-flow formulations: Ohm's and Kirchhoff's laws, each in its own variables."""

from dsse_opt.formulations.base import Formulation
from dsse_opt.formulations.ivr import IVR

FORMULATIONS: dict[str, type[Formulation]] = {block.name: block for block in (IVR,)}
