"""Readings drawn from a filter's own model, with their truth.

The equations are the engine's own, through `kalmq.estimators.system`.
"""

from kalmq.tools.simulate.plan import Fault, Plan
from kalmq.tools.simulate.simulator import Simulation, Simulator, simulate

__all__ = ["Fault", "Plan", "Simulation", "Simulator", "simulate"]
