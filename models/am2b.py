"""AM2b, a membrane digester with soluble microbial products (SMP): equations (3), (4) and (5) of
Aguiar and Hadj-Abdelkader (2021).

The paper gives no values and does not say which substrate is measured, so both are illustrative.
The loss rate M of the SMP is written as their balance: the share beta passes the membrane, and all
leave with the withdrawn sludge. The text we have differs from that in one sign. The equations
"acidogen growth", "methanogen growth" and "growth on SMP" can be replaced in a variant.
"""

from sympy import sqrt

from symobs import Model, der

model = Model(
    "am2b",
    time_unit="h",
    description="A membrane digester (Aguiar and Hadj-Abdelkader 2021), illustrative values",
)

B_1 = model.variable("B_1", 1.5, sd=0.2, unit="g/L", positive=True, description="acidogens")
S_1 = model.variable("S_1", 3, sd=0.4, unit="g/L", positive=True, description="organic matter")
B_2 = model.variable("B_2", 1.5, sd=0.2, unit="g/L", positive=True, description="methanogens")
S_2 = model.variable("S_2", 3, sd=0.4, unit="g/L", positive=True, description="fatty acids")
S = model.variable("S", 2, sd=0.3, unit="g/L", positive=True, description="microbial products")
mu_1 = model.variable("mu_1", unit="1/h", description="growth rate of the acidogens")
mu_2 = model.variable("mu_2", unit="1/h", description="growth rate of the methanogens")
mu = model.variable("mu", unit="1/h", description="growth rate of the acidogens on SMP")
D_out = model.variable("D_out", unit="1/h", description="rate of flow through the membrane")
M = model.variable("M", unit="1/h", description="rate of loss of the SMP")

D_in = model.input("D_in", 0.2, unit="1/h", positive=True, description="dilution rate")
D_wit = model.input("D_wit", 0.08, unit="1/h", positive=True, description="sludge withdrawal")
s_1in = model.input("s_1in", 15, unit="g/L", positive=True, description="organic matter fed")
s_2in = model.input("s_2in", 8, unit="g/L", positive=True, description="fatty acids fed")

D_dec = model.parameter("D_dec", 0.02, unit="1/h", description="decay rate of the biomass")
beta = model.parameter("beta", 0.6, unit="1", description="share of the SMP that passes")
k_0 = model.parameter("k_0", 5, unit="1", description="SMP used per acidogens grown on them")
k_1 = model.parameter("k_1", 10, unit="1", description="organic matter used per acidogens grown")
k_2 = model.parameter("k_2", 12, unit="1", description="acids used per methanogens grown")
c_12 = model.parameter("c_12", 6, unit="1", description="acids made from organic matter")
c_02 = model.parameter("c_02", 0.6, unit="1", description="acids made from SMP")
c_10 = model.parameter("c_10", 1.5, unit="1", description="SMP made per acidogens grown")
c_20 = model.parameter("c_20", 1, unit="1", description="SMP made per methanogens grown")
mu_1max = model.parameter("mu_1max", 0.4, unit="1/h", description="largest acidogen growth rate")
mu_2max = model.parameter("mu_2max", 0.3, unit="1/h", description="methanogen growth constant")
mu_max = model.parameter("mu_max", 0.05, unit="1/h", description="largest growth rate on SMP")
K_1 = model.parameter("K_1", 7, unit="g/L", description="half-saturation of the acidogens")
K_2 = model.parameter("K_2", 5, unit="g/L", description="half-saturation of the methanogens")
K_s = model.parameter("K_s", 3, unit="g/L", description="half-saturation for SMP")
K_i = model.parameter("K_i", 10, unit="g/L", description="inhibition constant")
c = model.parameter("c", 0.03, unit="(g/L/h)**0.5", description="process noise")
sigma = model.parameter("sigma", 0.1, unit="1", description="relative noise of the sensor")

model.equation(der(B_1), (mu_1 + mu - D_wit - D_dec) * B_1)
model.equation(der(S_1), D_in * (s_1in - S_1) - k_1 * mu_1 * B_1)
model.equation(der(B_2), (mu_2 - D_wit - D_dec) * B_2)
model.equation(der(S_2), D_in * (s_2in - S_2) + (c_12 * mu_1 + c_02 * mu) * B_1 - k_2 * mu_2 * B_2)
model.equation(der(S), (c_10 * mu_1 + D_dec - k_0 * mu) * B_1 + (c_20 * mu_2 + D_dec) * B_2 - M * S)
model.equation(D_in, D_out + D_wit)
model.equation(M, beta * D_out + D_wit, name="loss of SMP")
model.equation(mu_1, mu_1max * S_1 / (K_1 + S_1), name="acidogen growth")
model.equation(mu_2, mu_2max * S_2 / (K_2 + S_2 + S_2**2 / K_i), name="methanogen growth")
model.equation(mu, mu_max * S / (K_s + S), name="growth on SMP")

for concentration in (B_1, S_1, B_2, S_2, S):
    model.noise(concentration, c * sqrt(concentration))

model.output("y", S_2, sd=sigma * S_2)
model.scenario(until=100, step=1)
