"""A stochastic chemostat with Monod growth: equations (1), (4) and (5) of Aguiar and
Hadj-Abdelkader (2021).

The paper gives no values, so these are illustrative. The process noise grows with the square root
of each concentration, and the sensor's noise in proportion to the substrate. To try another
growth law, take ``model.variant(without=["growth"])`` and give ``mu`` a new equation.
"""

from sympy import sqrt

from symobs import Model, der

model = Model(
    "chemostat",
    time_unit="h",
    description="A stochastic chemostat (Aguiar and Hadj-Abdelkader 2021), illustrative values",
)

B = model.variable("B", 4, sd=0.5, unit="g/L", positive=True, description="biomass")
S = model.variable("S", 4, sd=0.5, unit="g/L", positive=True, description="substrate")
mu = model.variable("mu", unit="1/h", description="growth rate")

D = model.input("D", 0.1, unit="1/h", positive=True, description="dilution rate")
s_in = model.input("s_in", 100, unit="g/L", positive=True, description="substrate in the feed")

k_sc = model.parameter("k_sc", 10, unit="1", description="substrate used per biomass grown")
mu_max = model.parameter("mu_max", 0.3, unit="1/h", description="largest growth rate")
K_s = model.parameter("K_s", 10, unit="g/L", description="half-saturation")
c_1 = model.parameter("c_1", 0.03, unit="(g/L/h)**0.5", description="noise of the biomass")
c_2 = model.parameter("c_2", 0.03, unit="(g/L/h)**0.5", description="noise of the substrate")
sigma = model.parameter("sigma", 0.1, unit="1", description="relative noise of the sensor")

model.equation(der(B), (mu - D) * B)
model.equation(der(S), D * (s_in - S) - k_sc * mu * B)
model.equation(mu, mu_max * S / (K_s + S), name="growth")

model.noise(B, c_1 * sqrt(B))
model.noise(S, c_2 * sqrt(S))

model.output("y", S, sd=sigma * S)
model.scenario(until=1000, step=1)
