"""The acidogenic step of a digester: the second example of Rincón et al. (2022), (16) to (18).

The share of biomass that leaves with the liquid is known only roughly. Biomass is measured, and
its growth rate is wanted. The paper has no noise: the levels here are illustrative.
"""

from sympy import pi, sin

from symobs import Model, der, t

model = Model(
    "acidogenic", time_unit="d", description="Acidogenesis in a digester (Rincón et al. 2022)"
)

x = model.variable("x", 0.3, sd=0.03, unit="g/L", positive=True, description="acidogens")
s = model.variable("s", 1.2, sd=0.3, unit="g/L", positive=True, description="substrate, as COD")
mu = model.variable("mu", unit="1/d", description="specific growth rate")

mu_max = model.parameter("mu_max", 1.2, unit="1/d", description="largest growth rate")
K_s = model.parameter("K_s", 7.1, unit="g/L", description="half-saturation constant")
k_1 = model.parameter("k_1", 42.14, unit="1", description="substrate used per biomass grown")
alpha_m = model.parameter("alpha_m", 0.5, unit="1", description="known share of free biomass")
tau_alpha = model.parameter("tau_alpha", 3.5, unit="d", description="period of its deviation")

D = model.input("D", 0.35, unit="1/d", positive=True, description="dilution rate")
s_i = model.input("s_i", 10, unit="g/L", positive=True, description="substrate in the feed")
delta_alpha = model.unknown_input(
    "delta_alpha",
    0.37 * alpha_m * sin(2 * pi * t / tau_alpha),
    sd=0.13,
    unit="1",
    description="deviation of the share of free biomass",
)

model.equation(der(x), mu * x - (alpha_m + delta_alpha) * D * x, name="biomass balance")
model.equation(der(s), -k_1 * mu * x + D * (s_i - s), name="substrate balance")
model.equation(mu, mu_max * s / (s + K_s), name="growth law")

model.noise(x, 0.001)
model.noise(s, 0.02)
model.noise(delta_alpha, 0.2)

model.output("x", x, sd=0.005)
model.scenario(until=30, step=0.05)
