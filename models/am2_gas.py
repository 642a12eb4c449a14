"""The six-state AM2 digester with its gas phase and pH, as Diop et al. (2013) first state it.

The paper leaves the growth rates open and gives no numbers. The kinetics and the parameters are
those of Bernard et al. (2001), from public transcriptions; others give 26.7 or 32 for KH. The
feed, the starts and the noise levels are illustrative.
"""

from functools import partial

from sympy import log, sin, sqrt

from symobs import Model, der, t

model = Model(
    "am2_gas", time_unit="d", description="AM2 with its gas phase and pH (Diop et al. 2013)"
)

variable = partial(model.variable, positive=True)
feed = partial(model.input, positive=True)
constant = partial(model.parameter, positive=True)

S1 = variable("S1", 1.8, sd=0.4, unit="g/L", description="organic substrate")
X1 = variable("X1", 0.375, sd=0.1, unit="g/L", description="acidogens")
S2 = variable("S2", 2.5, sd=0.5, unit="mmol/L", description="volatile fatty acids")
X2 = variable("X2", 0.375, sd=0.1, unit="g/L", description="methanogens")
C = variable("C", 65, sd=1, unit="mmol/L", description="total inorganic carbon")
Z = variable("Z", 62, sd=1, unit="mmol/L", description="total alkalinity")
mu1 = variable("mu1", unit="1/d", description="growth rate of the acidogens")
mu2 = variable("mu2", unit="1/d", description="growth rate of the methanogens")
qM = variable("qM", unit="mmol/L/d", description="methane flow", latex="q_M")
qC = variable("qC", unit="mmol/L/d", description="carbon dioxide flow", latex="q_C")
PC = variable("PC", unit="atm", description="partial pressure of carbon dioxide", latex="P_C")
phi = variable("phi", unit="mmol/L", description="sum in the gas balance")
pH = model.variable("pH", unit="1", description="pH", latex=r"\mathrm{pH}")

D = feed("D", 0.34 + 0.1 * sin(t / 2), unit="1/d", description="dilution rate")
S1in = feed(
    "S1in", 9.5, unit="g/L", description="organic substrate in the feed", latex=r"S_{1\mathrm{in}}"
)
S2in = feed(
    "S2in", 93.6, unit="mmol/L", description="fatty acids in the feed", latex=r"S_{2\mathrm{in}}"
)
Cin = feed(
    "Cin", 65, unit="mmol/L", description="inorganic carbon in the feed", latex=r"C_{\mathrm{in}}"
)
Zin = feed("Zin", 62, unit="mmol/L", description="alkalinity of the feed", latex=r"Z_{\mathrm{in}}")

alpha = constant("alpha", 0.5, unit="1", description="share of the bacteria in the liquid")
k1 = constant("k1", 42.14, unit="1", description="substrate used per acidogens grown")
k2 = constant("k2", 116.5, unit="mmol/g", description="acids made per acidogens grown")
k3 = constant("k3", 268, unit="mmol/g", description="acids used per methanogens grown")
k4 = constant("k4", 50.6, unit="mmol/g", description="carbon dioxide per acidogens grown")
k5 = constant("k5", 343.6, unit="mmol/g", description="carbon dioxide per methanogens grown")
k6 = constant("k6", 453, unit="mmol/g", description="methane per methanogens grown")
kLa = constant("kLa", 19.8, unit="1/d", description="liquid-gas transfer rate", latex=r"k_{La}")
KH = constant("KH", 16, unit="mmol/L/atm", description="Henry's constant", latex="K_H")
PT = constant("PT", 1, unit="atm", description="total pressure", latex="P_T")
Kb = constant(
    "Kb", 6.5e-7, unit="1", description="acidity constant of bicarbonate, over 1 mol/L", latex="K_b"
)
mu1max = constant(
    "mu1max",
    1.2,
    unit="1/d",
    description="largest growth rate of the acidogens",
    latex=r"\bar\mu_1",
)
mu2max = constant(
    "mu2max", 0.74, unit="1/d", description="growth constant of the methanogens", latex=r"\bar\mu_2"
)
KS1 = constant(
    "KS1", 7.1, unit="g/L", description="half-saturation of the acidogens", latex="K_{S1}"
)
KS2 = constant(
    "KS2", 9.28, unit="mmol/L", description="half-saturation of the methanogens", latex="K_{S2}"
)
KI2 = constant(
    "KI2", 256, unit="mmol/L", description="inhibition of the methanogens", latex="K_{I2}"
)

model.equation(der(S1), D * S1in - D * S1 - k1 * mu1 * X1, name="substrate")
model.equation(der(X1), mu1 * X1 - alpha * D * X1, name="acidogens")
model.equation(der(S2), D * S2in - D * S2 + k2 * mu1 * X1 - k3 * mu2 * X2, name="acids")
model.equation(der(X2), mu2 * X2 - alpha * D * X2, name="methanogens")
model.equation(der(C), D * Cin - D * C - qC + k4 * mu1 * X1 + k5 * mu2 * X2, name="carbon")
model.equation(der(Z), D * Zin - D * Z, name="alkalinity")
model.equation(qM, k6 * mu2 * X2, name="methane flow")
model.equation(qC, kLa * (C + S2 - Z - KH * PC))
model.equation(PC, (phi - sqrt(phi**2 - 4 * KH * PT * (C + S2 - Z))) / (2 * KH))
model.equation(phi, C + S2 - Z + KH * PT + k6 / kLa * mu2 * X2)
model.equation(pH, -log(Kb * (C - Z + S2) / (Z - S2), 10))
model.equation(mu1, mu1max * S1 / (KS1 + S1), name="acidogen growth")
model.equation(mu2, mu2max * S2 / (KS2 + S2 + S2**2 / KI2), name="methanogen growth")

model.noise(S1, 0.05)
model.noise(X1, 0.005)
model.noise(S2, 0.1)
model.noise(X2, 0.005)
model.noise(C, 0.1)
model.noise(Z, 0.1)

model.output("qM", sd=0.02 * qM)
model.output("qC", sd=0.02 * qC)
model.output("pH", sd=0.01)
model.scenario(until=60, step=1 / 96)
