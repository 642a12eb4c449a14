"""Droop's model of microalgae: the third example of Rincón et al. (2022), (21) and (22).

Biomass is counted as carbon, and nutrient as nitrogen. The respiration rate is known only to
within a tenth. The text of (22) is garbled, and is read as rho_m = 0.03 and K_s = 0.001. The
paper has no noise: the levels here are illustrative.
"""

from sympy import Max, Piecewise, pi, sin

from symobs import Model, der, t

model = Model("droop", time_unit="d", description="Droop's microalgae (Rincón et al. 2022)")

x = model.variable("x", 0.1, sd=0.01, unit="mg/L", positive=True, description="biomass")
s = model.variable("s", 0.01, sd=0.002, unit="mg/L", positive=True, description="nutrient")
q = model.variable("q", 0.06, sd=0.006, unit="1", positive=True, description="cell quota")
mu = model.variable("mu", unit="1/d", description="specific growth rate")
rho = model.variable("rho", unit="1/d", description="specific nutrient uptake rate")

mu_m = model.parameter("mu_m", 0.5, unit="1/d", description="growth rate at an infinite quota")
Q_0 = model.parameter("Q_0", 0.045, unit="1", description="quota at which growth stops")
rho_m = model.parameter("rho_m", 0.03, unit="1/d", description="largest uptake rate")
K_s = model.parameter("K_s", 0.001, unit="mg/L", description="half-saturation of the uptake")
R_m = model.parameter("R_m", 0.081, unit="1/d", description="known part of the respiration rate")
tau_R = model.parameter("tau_R", 3, unit="d", description="period of its deviation")
tau_D = model.parameter("tau_D", 8, unit="d", description="period of the dilution rate")

D = model.input(
    "D",
    Piecewise((0.25 * (1 + sin(2 * pi * t / tau_D)), t < 6), (0, True)),
    unit="1/d",
    positive=True,
    description="dilution rate",
)
s_i = model.input("s_i", 0.05, unit="mg/L", positive=True, description="nutrient in the feed")
delta_R = model.unknown_input(
    "delta_R",
    0.1 * R_m * sin(2 * pi * t / tau_R),
    sd=0.006,
    unit="1/d",
    description="deviation of the respiration rate",
)

model.equation(der(x), mu * x - (R_m + delta_R) * x - D * x, name="biomass balance")
model.equation(der(s), -rho * x + D * (s_i - s), name="substrate balance")
model.equation(der(q), rho - mu * q)
model.equation(mu, Max(0, mu_m * (1 - Q_0 / q)), name="growth law")
model.equation(rho, rho_m * s / (s + K_s), name="uptake law")

model.noise(x, 5e-4)
model.noise(s, 5e-5)
model.noise(q, 2e-4)
model.noise(delta_R, 0.01)

model.output("x", x, sd=0.002)
model.output("s", s, sd=2e-4)
model.scenario(until=30, step=0.05)
