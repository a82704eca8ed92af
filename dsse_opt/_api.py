"""The public names, which `dsse_opt` hands out."""

from dsse_opt import cases
from dsse_opt.batch import run_study
from dsse_opt.batch.fleet import run_fleet
from dsse_opt.batch.streaming import stream
from dsse_opt.calibration.calibration import Calibration, calibrate
from dsse_opt.calibration.wiring.user_faults import FaultKind, PossibleFault
from dsse_opt.constraints.flow import CurrentBounds, FlowDirection, PowerBounds, PowerFactor
from dsse_opt.constraints.voltage import VoltageBounds, VoltageDrop
from dsse_opt.criteria import LAV, LS, MLE, RWLAV, RWLS, WLAV, WLS, Criterion, Huber, Term
from dsse_opt.errors import (
    DsseError,
    DsseWarning,
    InputError,
    MeasurementError,
    NetworkError,
    SolveError,
)
from dsse_opt.estimation.estimator import Estimator
from dsse_opt.estimation.placement import place_meters
from dsse_opt.estimation.problem import Problem
from dsse_opt.estimation.pseudo import Pseudo
from dsse_opt.formulations import ACP, ACR, IVR, Formulation, LinDist3Flow
from dsse_opt.ingest.readings import read_measurements
from dsse_opt.io.networks import read_network
from dsse_opt.mappings.algebra import Phasor
from dsse_opt.mappings.base import Mapping, Near
from dsse_opt.measurements.meters import (
    AMIMeters,
    PMUs,
    RandomMeters,
    SmartMeters,
    SubstationMeters,
)
from dsse_opt.measurements.probes import Probe, Site
from dsse_opt.measurements.simulation import Simulation, simulate
from dsse_opt.methods import MatrixCompletion, Tracker, TwoStep
from dsse_opt.network.builder import NetworkBuilder
from dsse_opt.network.network import Network
from dsse_opt.network.power_flow import power_flow
from dsse_opt.network.state import State
from dsse_opt.report import plots
from dsse_opt.results.result import Result
from dsse_opt.results.series import Series
from dsse_opt.unknowns.base import Parameter, Unknowns
from dsse_opt.unknowns.impedances import Impedances
from dsse_opt.unknowns.power_gains import PowerGains
from dsse_opt.unknowns.reactances import Reactances
from dsse_opt.unknowns.taps import Taps
from dsse_opt.unknowns.transformer_cores import TransformerCores
from dsse_opt.unknowns.transformer_impedances import TransformerImpedances
from dsse_opt.unknowns.voltage_gains import VoltageGains
from dsse_opt.unknowns.zero_sequence import ZeroSequence

__all__ = [
    "ACP",
    "ACR",
    "IVR",
    "LAV",
    "LS",
    "MLE",
    "RWLAV",
    "RWLS",
    "WLAV",
    "WLS",
    "AMIMeters",
    "Calibration",
    "Criterion",
    "CurrentBounds",
    "DsseError",
    "DsseWarning",
    "Estimator",
    "FaultKind",
    "FlowDirection",
    "Formulation",
    "Huber",
    "Impedances",
    "InputError",
    "LinDist3Flow",
    "Mapping",
    "MatrixCompletion",
    "MeasurementError",
    "Near",
    "Network",
    "NetworkBuilder",
    "NetworkError",
    "PMUs",
    "Parameter",
    "Phasor",
    "PossibleFault",
    "PowerBounds",
    "PowerFactor",
    "PowerGains",
    "Probe",
    "Problem",
    "Pseudo",
    "RandomMeters",
    "Reactances",
    "Result",
    "Series",
    "Simulation",
    "Site",
    "SmartMeters",
    "SolveError",
    "State",
    "SubstationMeters",
    "Taps",
    "Term",
    "Tracker",
    "TransformerCores",
    "TransformerImpedances",
    "TwoStep",
    "Unknowns",
    "VoltageBounds",
    "VoltageDrop",
    "VoltageGains",
    "ZeroSequence",
    "calibrate",
    "cases",
    "place_meters",
    "plots",
    "power_flow",
    "read_measurements",
    "read_network",
    "run_fleet",
    "run_study",
    "simulate",
    "stream",
]
