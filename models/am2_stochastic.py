"""The two-step digester AM2 with process noise: equations (2), (4) and (5) of Aguiar and
Hadj-Abdelkader (2021).

The paper gives no values and does not say which substrate is measured, so both are illustrative.
The acids are measured here, because they alone respond to all four states. The rates are fast
enough for the reactor to settle within the paper's 100 hours. The equations "acidogen growth" and
"methanogen growth" can be replaced in a variant.
"""

from sympy import sqrt

from symobs import Model, der

model = Model(
    "am2_stochastic",
    time_unit="h",
    description="AM2 with process noise (Aguiar and Hadj-Abdelkader 2021), illustrative values",
)

B_1 = model.variable("B_1", 1.5, sd=0.2, unit="g/L", positive=True, description="acidogens")
S_1 = model.variable("S_1", 3, sd=0.4, unit="g/L", positive=True, description="organic matter")
B_2 = model.variable("B_2", 1.5, sd=0.2, unit="g/L", positive=True, description="methanogens")
S_2 = model.variable("S_2", 3, sd=0.4, unit="g/L", positive=True, description="fatty acids")
mu_1 = model.variable("mu_1", unit="1/h", description="growth rate of the acidogens")
mu_2 = model.variable("mu_2", unit="1/h", description="growth rate of the methanogens")

D = model.input("D", 0.2, unit="1/h", positive=True, description="dilution rate")
s_1in = model.input("s_1in", 15, unit="g/L", positive=True, description="organic matter fed")
s_2in = model.input("s_2in", 8, unit="g/L", positive=True, description="fatty acids fed")

alpha = model.parameter("alpha", 0.5, unit="1", description="share of the biomass that leaves")
k_1 = model.parameter("k_1", 10, unit="1", description="organic matter used per acidogens grown")
k_2 = model.parameter("k_2", 6, unit="1", description="acids made per acidogens grown")
k_3 = model.parameter("k_3", 12, unit="1", description="acids used per methanogens grown")
mu_1max = model.parameter("mu_1max", 0.4, unit="1/h", description="largest acidogen growth rate")
mu_2max = model.parameter("mu_2max", 0.3, unit="1/h", description="methanogen growth constant")
K_1 = model.parameter("K_1", 7, unit="g/L", description="half-saturation of the acidogens")
K_2 = model.parameter("K_2", 5, unit="g/L", description="half-saturation of the methanogens")
K_i = model.parameter("K_i", 10, unit="g/L", description="inhibition constant")
c = model.parameter("c", 0.03, unit="(g/L/h)**0.5", description="process noise")
sigma = model.parameter("sigma", 0.1, unit="1", description="relative noise of the sensor")

model.equation(der(B_1), (mu_1 - alpha * D) * B_1)
model.equation(der(S_1), D * (s_1in - S_1) - k_1 * mu_1 * B_1)
model.equation(der(B_2), (mu_2 - alpha * D) * B_2)
model.equation(der(S_2), D * (s_2in - S_2) + k_2 * mu_1 * B_1 - k_3 * mu_2 * B_2)
model.equation(mu_1, mu_1max * S_1 / (K_1 + S_1), name="acidogen growth")
model.equation(mu_2, mu_2max * S_2 / (K_2 + S_2 + S_2**2 / K_i), name="methanogen growth")

for concentration in (B_1, S_1, B_2, S_2):
    model.noise(concentration, c * sqrt(concentration))

model.output("y", S_2, sd=sigma * S_2)
model.scenario(until=100, step=1)
