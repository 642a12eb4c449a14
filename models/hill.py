"""Hill's two-step digester, as in Dewasme et al. (2019): equations (1) to (5) and Table 1.

The scenario and the noise levels are the paper's case 1: the feed strength steps from 30 to 40
to 50 g/L, and only the methane flow is measured, once a day.
"""

from sympy import Piecewise

from symobs import Model, der, t

model = Model("hill", time_unit="d", description="Hill's two-step digester (Dewasme et al. 2019)")

S_bvs = model.variable(
    "S_bvs", 7.5, sd=1.5, unit="g/L", positive=True, description="biodegradable volatile solids"
)
S_vfa = model.variable(
    "S_vfa", 7.5, sd=1.5, unit="g/L", positive=True, description="volatile fatty acids"
)
X_acid = model.variable("X_acid", 0.2, sd=0.04, unit="g/L", positive=True, description="acidogens")
X_meth = model.variable(
    "X_meth", 0.2, sd=0.04, unit="g/L", positive=True, description="methanogens"
)
S_bvs_in = model.variable("S_bvs_in", unit="g/L", description="biodegradable solids in the feed")
S_vfa_in = model.variable("S_vfa_in", unit="g/L", description="fatty acids in the feed")
mu = model.variable("mu", unit="1/d", description="growth rate of the acidogens")
mu_c = model.variable("mu_c", unit="1/d", description="growth rate of the methanogens")
mu_m = model.variable("mu_m", unit="1/d", description="largest growth rate of the acidogens")
mu_mc = model.variable("mu_mc", unit="1/d", description="largest growth rate of the methanogens")
F_meth = model.variable("F_meth", unit="L/d", description="methane flow")

F_feed = model.input("F_feed", 55, unit="L/d", positive=True, description="feed flow")
T_reac = model.input("T_reac", 35, unit="degC", description="temperature, from 20 to 60 °C")
S_vs_in = model.unknown_input(
    "S_vs_in",
    Piecewise((30, t <= 70), (40, t <= 110), (50, True)),
    sd=6,
    unit="g/L",
    positive=True,
    description="volatile solids in the feed",
)

A_f = model.parameter("A_f", 0.69, unit="1", description="acid share of the biodegradable feed")
B_0 = model.parameter("B_0", 0.25, unit="1", description="biodegradable share of the feed")
b = model.parameter("b", 2.9, unit="1", description="retention of biomass over that of liquid")
k_1 = model.parameter("k_1", 3.89, unit="1", description="solids used per acidogens grown")
k_2 = model.parameter("k_2", 1.76, unit="1", description="acids made per acidogens grown")
k_3 = model.parameter("k_3", 31.7, unit="1", description="acids used per methanogens grown")
k_5 = model.parameter("k_5", 26.3, unit="L/g", description="methane per methanogens grown")
K_d = model.parameter("K_d", 0.02, unit="1/d", description="death rate of the acidogens")
K_dc = model.parameter("K_dc", 0.02, unit="1/d", description="death rate of the methanogens")
K_s = model.parameter("K_s", 15.5, unit="g/L", description="half-saturation of the acidogens")
K_sc = model.parameter("K_sc", 3, unit="g/L", description="half-saturation of the methanogens")
V = model.parameter("V", 250, unit="L", description="liquid volume")

D = F_feed / V
model.equation(der(S_bvs), (S_bvs_in - S_bvs) * D - mu * k_1 * X_acid)
model.equation(der(S_vfa), (S_vfa_in - S_vfa) * D + mu * k_2 * X_acid - mu_c * k_3 * X_meth)
model.equation(der(X_acid), (mu - K_d - D / b) * X_acid)
model.equation(der(X_meth), (mu_c - K_dc - D / b) * X_meth)
model.equation(S_bvs_in, B_0 * S_vs_in)
model.equation(S_vfa_in, A_f * S_bvs_in)
model.equation(F_meth, V * mu_c * k_5 * X_meth)
model.equation(mu, mu_m * S_bvs / (K_s + S_bvs), name="acidogen growth")
model.equation(mu_c, mu_mc * S_vfa / (K_sc + S_vfa), name="methanogen growth")
model.equation(mu_m, 0.013 * T_reac - 0.129, name="acidogen temperature law")
model.equation(mu_mc, 0.013 * T_reac - 0.129, name="methanogen temperature law")

# A tenth of each start, per square root of a day.
model.noise(S_bvs, 0.75)
model.noise(S_vfa, 0.75)
model.noise(X_acid, 0.02)
model.noise(X_meth, 0.02)
model.noise(S_vs_in, 3)

model.output("F_meth", F_meth, sd=2)
model.scenario(until=200, step=1)
