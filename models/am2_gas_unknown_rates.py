"""The six-state AM2 digester with no law for its growth rates: the problem of Diop et al. (2013).

The rates are unknown inputs. Their values here only serve simulations, and are illustrative: they
follow the dilution, so that neither population washes out or grows without bound. Such rates
do not answer to the acids, so the methanogens start near their balance.
"""

from sympy import sin

from symobs import t

from .am2_gas import model as with_kinetics

model = with_kinetics.variant(
    "am2_gas_unknown_rates",
    without=["acidogen growth", "methanogen growth"],
    unknown=["mu1", "mu2"],
    values={"mu1": 0.17 + 0.03 * sin(t / 2), "mu2": 0.17 + 0.04 * sin(t / 2), "S2": 10, "X2": 0.78},
    sd={"mu1": 0.05, "mu2": 0.05},
    noise={"mu1": 0.02, "mu2": 0.02},
)
model.description = "AM2 with its gas phase and pH, and unknown growth rates (Diop et al. 2013)"
