"""Compare a calibration with what OpenDSS makes of its `edits.dss`."""

import numpy as np

import dsse_opt as dsse
from tests import spoiled


def opendss_error(master, folder, calibration):
    """Between OpenDSS on the script of edits, and our power flow on the corrected network."""
    theirs = spoiled.voltages(spoiled.engine_of(master, [f'redirect "{folder}/edits.dss"']))
    ours = dsse.power_flow(calibration.network).voltages
    volts = ours.vm_v * np.exp(1j * np.radians(ours.va_deg))
    off = volts - theirs[ours.bus + "." + ours.phase.astype(str)].to_numpy()
    return (off.abs() / ours.vm_v * ours.vm_pu).max()
