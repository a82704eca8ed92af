"""The public names, which `dsse_opt` hands out."""

from dsse_opt import cases
from dsse_opt.criteria import RWLAV, RWLS, WLAV, WLS
from dsse_opt.errors import (
    DsseError,
    DsseWarning,
    InputError,
    MeasurementError,
    NetworkError,
    SolveError,
)
from dsse_opt.estimator import Estimator
from dsse_opt.formulations import IVR
from dsse_opt.io.networks import read_network
from dsse_opt.io.readings import read_measurements
from dsse_opt.measurements.meters import PMUs, Simulation, SmartMeters, SubstationMeters, simulate
from dsse_opt.network.builder import NetworkBuilder
from dsse_opt.network.network import Network
from dsse_opt.network.power_flow import power_flow
from dsse_opt.network.state import State
from dsse_opt.problem import Problem
from dsse_opt.result import Result

__all__ = [
    "IVR",
    "RWLAV",
    "RWLS",
    "WLAV",
    "WLS",
    "DsseError",
    "DsseWarning",
    "Estimator",
    "InputError",
    "MeasurementError",
    "Network",
    "NetworkBuilder",
    "NetworkError",
    "PMUs",
    "Problem",
    "Result",
    "Simulation",
    "SmartMeters",
    "SolveError",
    "State",
    "SubstationMeters",
    "cases",
    "power_flow",
    "read_measurements",
    "read_network",
    "simulate",
]
