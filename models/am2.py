"""The four-state AM2 digester of Rueda-Escobedo et al. (2022): (2), (3), (25) and Table 1.

Both feed concentrations are unknown: sigma1 is constant, and sigma2 drifts. The dilution rate is a
square wave. Each sensor's sd is that of the paper's uniform noise. The paper gives no start: this
one is near the steady state for u = 0.4. Its uncertainty, the process noise and the sampling
period of 15 minutes are illustrative.
"""

from sympy import Mod, Piecewise, sin

from symobs import Model, der, t

model = Model("am2", time_unit="d", description="The AM2 digester (Rueda-Escobedo et al. 2022)")

s1 = model.variable("s1", 3.33, sd=1, unit="g/L", positive=True, description="organic substrate")
x1 = model.variable("x1", 0.467, sd=0.15, unit="g/L", positive=True, description="acidogens")
s2 = model.variable("s2", 77, sd=20, unit="mmol/L", positive=True, description="fatty acids")
x2 = model.variable("x2", 0.454, sd=0.15, unit="g/L", positive=True, description="methanogens")
mu1 = model.variable("mu1", unit="1/d", description="growth rate of the acidogens")
mu2 = model.variable("mu2", unit="1/d", description="growth rate of the methanogens")
Q_M = model.variable("Q_M", unit="mmol/L/d", description="methane flow")

square_wave = Piecewise((0.6, Mod(t, 2) < 1), (0.2, True))
u = model.input("u", square_wave, unit="1/d", positive=True, description="dilution rate")
sigma1 = model.unknown_input(
    "sigma1", 50, sd=15, unit="g/L", positive=True, description="organic substrate in the feed"
)
sigma2 = model.unknown_input(
    "sigma2",
    82.5 + 10 * sin(t) + 2 * sin(5 * t) + sin(10 * t),
    sd=25,
    unit="mmol/L",
    positive=True,
    description="fatty acids in the feed",
)

a = model.parameter("a", 100, unit="1", description="substrate used per acidogens grown")
b = model.parameter("b", 300, unit="mmol/g", description="acids used per methanogens grown")
c = model.parameter("c", 280, unit="mmol/g", description="acids made per acidogens grown")
q = model.parameter("q", 500, unit="mmol/g", description="methane per methanogens grown")
mu1max = model.parameter(
    "mu1max", 1, unit="1/d", description="largest growth of the acidogens", latex=r"\mu_1^{\max}"
)
mu2max = model.parameter(
    "mu2max", 0.8, unit="1/d", description="growth constant, methanogens", latex=r"\mu_2^{\max}"
)
Ks1 = model.parameter("Ks1", 5, unit="g/L", description="half-saturation", latex="K_{s_1}")
Ks2 = model.parameter("Ks2", 60, unit="mmol/L", description="half-saturation", latex="K_{s_2}")
KI2 = model.parameter("KI2", 350, unit="mmol/L", description="inhibition", latex="K_{I_2}")

model.equation(der(s1), u * (sigma1 - s1) - a * mu1 * x1, name="substrate")
model.equation(der(x1), (mu1 - u) * x1, name="acidogens")
model.equation(der(s2), u * (sigma2 - s2) + c * mu1 * x1 - b * mu2 * x2, name="fatty acids")
model.equation(der(x2), (mu2 - u) * x2, name="methanogens")
model.equation(Q_M, q * mu2 * x2, name="methane flow")
model.equation(mu1, mu1max * s1 / (s1 + Ks1), name="acidogen growth")
model.equation(mu2, mu2max * s2 / (s2**2 / KI2 + s2 + Ks2), name="methanogen growth")

model.noise(s1, 0.5)
model.noise(x1, 0.005)
model.noise(s2, 1)
model.noise(x2, 0.005)
model.noise(sigma1, 0)
model.noise(sigma2, 6)

model.output("y1", s1, sd=0.029)
model.output("y2", s2, sd=2.3)
model.output("y3", Q_M, sd=1.7)
model.scenario(until=30, step=1 / 96)
