"""Readings drawn from a filter's own model, with their truth.

The equations are evaluated with NumPy over a whole fleet at once, and share nothing with the compiled
estimators but the parser. So a simulation is an independent check of them.
"""

from kalmq.tools.simulate.plan import Fault, Plan
from kalmq.tools.simulate.simulator import Simulation, Simulator, simulate

__all__ = ["Fault", "Plan", "Simulation", "Simulator", "simulate"]
