"""A continuous fermenter: the first example of Rincón et al. (2022), equations (11) to (13).

The feed strength is known only to within a tenth. Biomass and substrate are measured, and the
substrate uptake rate is wanted. The paper has no noise: the levels here are illustrative.
"""

from sympy import pi, sin

from symobs import Model, der, t

model = Model("fermenter", time_unit="h", description="A continuous fermenter (Rincón et al. 2022)")

x = model.variable("x", 0.09, sd=0.01, unit="g/L", positive=True, description="biomass")
s = model.variable("s", 49.6, sd=1, unit="g/L", positive=True, description="substrate")
mu = model.variable("mu", unit="1/h", description="specific growth rate")
rho = model.variable("rho", unit="1/h", description="specific substrate uptake rate")

mu_max = model.parameter("mu_max", 0.01484, unit="1/h", description="largest growth rate")
x_max = model.parameter("x_max", 0.31999, unit="g/L", description="biomass at which growth stops")
f = model.parameter("f", 1.607, unit="1", description="exponent of the growth law")
y_s = model.parameter("y_s", 0.0234, unit="1", description="substrate used per biomass grown")
m_s = model.parameter("m_s", 0.22425, unit="1/h", description="maintenance coefficient")
s_im = model.parameter("s_im", 53, unit="g/L", description="known part of the feed strength")
tau_si = model.parameter("tau_si", 1, unit="h", description="period of the feed's deviation")

D = model.input("D", 0.002, unit="1/h", positive=True, description="dilution rate")
delta_si = model.unknown_input(
    "delta_si",
    0.1 * s_im * sin(2 * pi * t / tau_si),
    sd=4,
    unit="g/L",
    description="deviation of the feed strength",
)

model.equation(der(x), mu * x - D * x, name="biomass balance")
model.equation(der(s), -rho * x + D * (s_im + delta_si - s), name="substrate balance")
model.equation(mu, mu_max * (1 - x / x_max) ** f, name="growth law")
model.equation(rho, y_s * mu + m_s, name="uptake law")

model.noise(x, 1e-4)
model.noise(s, 1e-3)
model.noise(delta_si, 7)

model.output("x", x, sd=0.001)
model.output("s", s, sd=0.005)
model.scenario(until=60, step=0.1)
