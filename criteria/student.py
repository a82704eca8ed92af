"""A criterion of your own: Student's t, whose pull fades for a reading that is far off."""

import pyomo.environ as pyo

import dsse_opt as dsse


class Student(dsse.Criterion):
    """rho = (n + 1) log(1 + e² / n), for n degrees of freedom."""

    name = "student"

    def __init__(self, freedom=4):
        self.freedom = freedom

    def residual(self, term):
        return (self.freedom + 1) * pyo.log(1 + term.error**2 / self.freedom)


if __name__ == "__main__":
    network = dsse.cases.ieee13()
    simulation = dsse.simulate(network)
    readings = simulation.readings.copy()
    readings.loc[readings.element == "bus.611", "value"] *= 1.05
    for criterion in (dsse.WLS(), Student()):
        result = dsse.Estimator(network, criterion=criterion).solve(readings)
        error = (result.voltages.vm_pu - simulation.truth.voltages.vm_pu).abs().max()
        print(f"{criterion.name}: largest error {error:.1e} pu")
