"""The six-state AM2 digester with its gas phase and pH, as Diop et al. (2013) first state it.

The paper leaves the growth rates open and gives no numbers. The kinetics and the parameters are
those of Bernard et al. (2001), from public transcriptions; others give 26.7 or 32 for KH. The
feed, the starts and the noise levels are illustrative.
"""

from sympy import log, sin, sqrt

from symobs import Model, der, t

model = Model(
    "am2_gas", time_unit="d", description="AM2 with its gas phase and pH (Diop et al. 2013)"
)


def state(name, start, sd, unit, description):
    return model.variable(name, start, sd=sd, unit=unit, positive=True, description=description)


def quantity(name, unit, description, latex=None):
    return model.variable(name, unit=unit, positive=True, description=description, latex=latex)


def feed(name, value, unit, description, latex=None):
    return model.input(name, value, unit=unit, positive=True, description=description, latex=latex)


def constant(name, value, unit, description, latex=None):
    return model.parameter(
        name, value, unit=unit, positive=True, description=description, latex=latex
    )


S1 = state("S1", 1.8, 0.4, "g/L", "organic substrate")
X1 = state("X1", 0.375, 0.1, "g/L", "acidogens")
S2 = state("S2", 2.5, 0.5, "mmol/L", "volatile fatty acids")
X2 = state("X2", 0.375, 0.1, "g/L", "methanogens")
C = state("C", 65, 1, "mmol/L", "total inorganic carbon")
Z = state("Z", 62, 1, "mmol/L", "total alkalinity")
mu1 = quantity("mu1", "1/d", "growth rate of the acidogens")
mu2 = quantity("mu2", "1/d", "growth rate of the methanogens")
qM = quantity("qM", "mmol/L/d", "methane flow", "q_M")
qC = quantity("qC", "mmol/L/d", "carbon dioxide flow", "q_C")
PC = quantity("PC", "atm", "partial pressure of carbon dioxide", "P_C")
phi = quantity("phi", "mmol/L", "sum in the gas balance")
pH = model.variable("pH", unit="1", description="pH", latex=r"\mathrm{pH}")

D = feed("D", 0.34 + 0.1 * sin(t / 2), "1/d", "dilution rate")
S1in = feed("S1in", 9.5, "g/L", "organic substrate in the feed", r"S_{1\mathrm{in}}")
S2in = feed("S2in", 93.6, "mmol/L", "fatty acids in the feed", r"S_{2\mathrm{in}}")
Cin = feed("Cin", 65, "mmol/L", "inorganic carbon in the feed", r"C_{\mathrm{in}}")
Zin = feed("Zin", 62, "mmol/L", "alkalinity of the feed", r"Z_{\mathrm{in}}")

alpha = constant("alpha", 0.5, "1", "share of the bacteria in the liquid")
k1 = constant("k1", 42.14, "1", "substrate used per acidogens grown")
k2 = constant("k2", 116.5, "mmol/g", "acids made per acidogens grown")
k3 = constant("k3", 268, "mmol/g", "acids used per methanogens grown")
k4 = constant("k4", 50.6, "mmol/g", "carbon dioxide per acidogens grown")
k5 = constant("k5", 343.6, "mmol/g", "carbon dioxide per methanogens grown")
k6 = constant("k6", 453, "mmol/g", "methane per methanogens grown")
kLa = constant("kLa", 19.8, "1/d", "liquid-gas transfer rate", r"k_{La}")
KH = constant("KH", 16, "mmol/L/atm", "Henry's constant", "K_H")
PT = constant("PT", 1, "atm", "total pressure", "P_T")
Kb = constant("Kb", 6.5e-7, "1", "acidity constant of bicarbonate, over 1 mol/L", "K_b")
mu1max = constant("mu1max", 1.2, "1/d", "largest growth rate of the acidogens", r"\bar\mu_1")
mu2max = constant("mu2max", 0.74, "1/d", "growth constant of the methanogens", r"\bar\mu_2")
KS1 = constant("KS1", 7.1, "g/L", "half-saturation of the acidogens", "K_{S1}")
KS2 = constant("KS2", 9.28, "mmol/L", "half-saturation of the methanogens", "K_{S2}")
KI2 = constant("KI2", 256, "mmol/L", "inhibition of the methanogens", "K_{I2}")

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
