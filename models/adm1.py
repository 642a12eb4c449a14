"""The IWA Anaerobic Digestion Model No. 1 (Batstone et al. 2002), in its BSM2 form.

Equations, parameters and the influent are those of the benchmark of Rosen and Jeppsson (2006),
as public implementations state them. The acid-base equilibria are algebraic, with pH as their
unknown. The start, which is far from the steady state, and all noise levels are illustrative.
"""

from sympy import Expr, Max, Rational, exp

from symobs import Model, Reactions, der, monod

model = Model("adm1", time_unit="d", description="Anaerobic Digestion Model No. 1, BSM2 variant")

COD, RATE = "kg COD/m3", "kg COD/(m3 d)"
TEN = Rational(10)

# name: influent, start, meaning
LIQUID = {
    "S_su": (0.01, 0.1, "sugars"),
    "S_aa": (0.001, 0.1, "amino acids"),
    "S_fa": (0.001, 0.5, "long-chain fatty acids"),
    "S_va": (0.001, 0.1, "valerate"),
    "S_bu": (0.001, 0.1, "butyrate"),
    "S_pro": (0.001, 0.1, "propionate"),
    "S_ac": (0.001, 1, "acetate"),
    "S_h2": (1e-8, 1e-6, "dissolved hydrogen"),
    "S_ch4": (1e-5, 0.01, "dissolved methane"),
    "S_IC": (0.04, 0.06, "inorganic carbon"),
    "S_IN": (0.01, 0.05, "inorganic nitrogen"),
    "S_I": (0.02, 0.1, "soluble inerts"),
    "X_xc": (2, 1, "composites"),
    "X_ch": (5, 0.5, "carbohydrates"),
    "X_pr": (20, 0.5, "proteins"),
    "X_li": (5, 0.5, "lipids"),
    "X_su": (0, 0.6, "sugar degraders"),
    "X_aa": (0.01, 0.6, "amino acid degraders"),
    "X_fa": (0.01, 0.6, "long-chain fatty acid degraders"),
    "X_c4": (0.01, 0.6, "valerate and butyrate degraders"),
    "X_pro": (0.01, 0.6, "propionate degraders"),
    "X_ac": (0.01, 0.5, "acetate degraders"),
    "X_h2": (0.01, 0.6, "hydrogen degraders"),
    "X_I": (25, 10, "particulate inerts"),
    "S_cat": (0.04, 0.02, "strong cations"),
    "S_an": (0.02, 0.005, "strong anions"),
}
MOLAR = ("S_IC", "S_IN", "S_cat", "S_an")

# biomass: km, KS, Y
UPTAKE = {
    "su": (30, 0.5, 0.10),
    "aa": (50, 0.3, 0.08),
    "fa": (6, 0.4, 0.06),
    "c4": (20, 0.2, 0.06),
    "pro": (13, 0.1, 0.04),
    "ac": (8, 0.15, 0.05),
    "h2": (35, 7e-6, 0.06),
}

# component: kmol of carbon and of nitrogen in a kg of COD
CONTENTS: dict[str, tuple[float, Expr | float]] = {
    **dict.fromkeys(("S_su", "X_ch", "S_ac"), (0.0313, 0)),
    **dict.fromkeys(("S_aa", "X_pr"), (0.03, 0.007)),
    "S_fa": (0.0217, 0),
    "S_va": (0.024, 0),
    "S_bu": (0.025, 0),
    "S_pro": (0.0268, 0),
    "S_ch4": (0.0156, 0),
    **dict.fromkeys(("S_I", "X_I"), (0.03, Rational(6, 1400))),
    "X_xc": (0.02786, Rational(376, 140000)),
    "X_li": (0.022, 0),
    **{f"X_{biomass}": (0.0313, Rational(8, 1400)) for biomass in UPTAKE},
}


def state(name: str, start: float, unit: str, meaning: str) -> Expr:
    return model.variable(
        name, start, sd=0.2 * start, positive=True, unit=unit, description=meaning
    )


def defined(name: str, value: Expr, unit: str, meaning: str = "") -> Expr:
    variable = model.variable(name, unit=unit, description=meaning)
    model.equation(variable, value, name=name)
    return variable


def parameters(unit: str, **values: float) -> list[Expr]:
    return [model.parameter(name, value, unit=unit) for name, value in values.items()]


x, influent = {}, {}
for name, (feed, start, meaning) in LIQUID.items():
    unit = "M" if name in MOLAR else COD
    x[name] = state(name, start, unit, meaning)
    influent[name] = model.input(
        f"{name}_in", feed, positive=True, unit=unit, description=f"{meaning} in the influent"
    )
S_gas_h2 = state("S_gas_h2", 1e-6, COD, "hydrogen in the head space")
S_gas_ch4 = state("S_gas_ch4", 1, COD, "methane in the head space")
S_gas_co2 = state("S_gas_co2", 0.01, "M", "carbon dioxide in the head space")
pH = model.variable("pH", guess=7, bounds=(0, 14), unit="1")

q = model.input("q", 170, positive=True, unit="m3/d", description="liquid flow")
T = model.input("T", 308.15, positive=True, unit="K", description="temperature")

V_liq, V_gas = parameters("m3", V_liq=3400, V_gas=300)
R = model.parameter("R", 0.083145, unit="bar m3/(kmol K)")
T_0 = model.parameter("T_0", 298.15, unit="K")
P_atm = model.parameter("P_atm", 1.013, unit="bar")
k_p = model.parameter("k_p", 5e4, unit="m3/(d bar)")
k_La, k_dec = parameters("1/d", k_La=200, k_dec=0.02)
k_dis, k_ch, k_pr, k_li = parameters("1/d", k_dis=0.5, k_ch=10, k_pr=10, k_li=10)
K_IN, KI_nh3 = parameters("M", K_IN=1e-4, KI_nh3=0.0018)
KI_fa, KI_c4, KI_pro, eps = parameters(COD, KI_fa=5e-6, KI_c4=1e-5, KI_pro=3.5e-6, eps=1e-6)
parameters("1", L_aa=4, U_aa=5.5, L_ac=6, U_ac=7, L_h2=5, U_h2=6)
parameters("1", f_sI_xc=0.1, f_ch_xc=0.2, f_pr_xc=0.2, f_li_xc=0.3, f_xI_xc=0.2, f_fa_li=0.95)
parameters("1", f_bu_su=0.13, f_pro_su=0.27, f_ac_su=0.41, f_h2_su=0.19)
parameters("1", f_va_aa=0.23, f_bu_aa=0.26, f_pro_aa=0.05, f_ac_aa=0.40, f_h2_aa=0.06)
for biomass, (km, KS, Y) in UPTAKE.items():
    model.parameter(f"km_{biomass}", km, unit="1/d")
    model.parameter(f"KS_{biomass}", KS, unit=COD)
    model.parameter(f"Y_{biomass}", Y, unit="1")

# Equilibrium constants. The factor of theta is an enthalpy in J/mol.
theta = defined("theta", (1 / T_0 - 1 / T) / (100 * R), "mol/J")
K_w = defined("K_w", 1e-14 * exp(55900 * theta), "M^2")
Ka_co2 = defined(
    "Ka_co2", model.parameter("Ka_co2_0", 10**-6.35, unit="M") * exp(7646 * theta), "M"
)
Ka_IN = defined("Ka_IN", model.parameter("Ka_IN_0", 10**-9.25, unit="M") * exp(51965 * theta), "M")
KH_h2 = defined("KH_h2", 7.8e-4 * exp(-4180 * theta), "M/bar")
KH_ch4 = defined("KH_ch4", 0.0014 * exp(-14240 * theta), "M/bar")
KH_co2 = defined("KH_co2", 0.035 * exp(-19410 * theta), "M/bar")
p_h2o = defined("p_h2o", 0.0313 * exp(5290 * (1 / T_0 - 1 / T)), "bar", "vapour pressure")

# Acid-base equilibria, and the charge balance that settles pH.
S_H = defined("S_H", TEN**-pH, "M", "protons")
S_OH = defined("S_OH", K_w / S_H, "M", "hydroxide")
S_hco3 = defined("S_hco3", x["S_IC"] * Ka_co2 / (Ka_co2 + S_H), "M", "bicarbonate")
S_nh3 = defined("S_nh3", x["S_IN"] * Ka_IN / (Ka_IN + S_H), "M", "free ammonia")
S_co2 = defined("S_co2", x["S_IC"] - S_hco3, "M", "dissolved carbon dioxide")
S_nh4 = defined("S_nh4", x["S_IN"] - S_nh3, "M", "ammonium")
anions = x["S_an"] + S_OH + S_hco3
for acid, pKa, cod in (("va", 4.86, 208), ("bu", 4.82, 160), ("pro", 4.88, 112), ("ac", 4.76, 64)):
    Ka = model.parameter(f"Ka_{acid}", 10**-pKa, unit="M")
    anions += defined(f"S_{acid}_ion", x[f"S_{acid}"] * Ka / (Ka + S_H), COD) / cod
model.equation(x["S_cat"] + S_nh4 + S_H, anions, name="charge balance")


def ph_inhibition(biomass: str) -> Expr:
    lower, upper = model[f"L_{biomass}"], model[f"U_{biomass}"]
    ratio = S_H * TEN ** ((lower + upper) / 2)
    return defined(f"I_pH_{biomass}", 1 / (1 + ratio ** (3 / (upper - lower))), "1")


I_pH_aa, I_pH_ac, I_pH_h2 = map(ph_inhibition, ("aa", "ac", "h2"))
I_IN = defined("I_IN", x["S_IN"] / (K_IN + x["S_IN"]), "1")
I_fa = defined("I_fa", KI_fa / (KI_fa + x["S_h2"]), "1")
I_c4 = defined("I_c4", KI_c4 / (KI_c4 + x["S_h2"]), "1")
I_pro = defined("I_pro", KI_pro / (KI_pro + x["S_h2"]), "1")
I_nh3 = defined("I_nh3", KI_nh3 / (KI_nh3 + S_nh3), "1")

reactions = Reactions()
numbers = iter(range(1, 20))


def process(substrate: str, rate: Expr, meaning: str, **products: Expr | float) -> None:
    """Turn one unit of COD into products. Inorganic carbon and nitrogen close the balances."""
    row = {substrate: -1, **products}
    for element, pool in enumerate(("S_IC", "S_IN")):
        row[pool] = -sum(CONTENTS[c][element] * nu for c, nu in row.items() if c in CONTENTS)
    coefficients = {x[component]: nu for component, nu in row.items()}
    reactions.add(f"r_{next(numbers)}", coefficients, rate, unit=RATE, description=meaning)


def uptake(substrate: str, biomass: str, inhibition: Expr, **shares: Expr | float) -> None:
    km, KS, Y = (model[f"{constant}_{biomass}"] for constant in ("km", "KS", "Y"))
    rate = monod(x[substrate], km, KS) * x[f"X_{biomass}"] * I_IN * inhibition
    products = {f"X_{biomass}": Y} | {name: (1 - Y) * share for name, share in shares.items()}
    process(substrate, rate, f"uptake of {LIQUID[substrate][2]}", **products)


def fractions(source: str, *products: str) -> dict[str, Expr]:
    return {product: model[f"f_{product[2:]}_{source}"] for product in products}


inerts = {"S_I": model["f_sI_xc"], "X_I": model["f_xI_xc"]}
polymers = fractions("xc", "X_ch", "X_pr", "X_li")
fatty, c4 = model["f_fa_li"], x["S_va"] + x["S_bu"] + eps
process("X_xc", k_dis * x["X_xc"], "disintegration", **inerts, **polymers)
process("X_ch", k_ch * x["X_ch"], "hydrolysis of carbohydrates", S_su=1)
process("X_pr", k_pr * x["X_pr"], "hydrolysis of proteins", S_aa=1)
process("X_li", k_li * x["X_li"], "hydrolysis of lipids", S_fa=fatty, S_su=1 - fatty)
uptake("S_su", "su", I_pH_aa, **fractions("su", "S_bu", "S_pro", "S_ac", "S_h2"))
uptake("S_aa", "aa", I_pH_aa, **fractions("aa", "S_va", "S_bu", "S_pro", "S_ac", "S_h2"))
uptake("S_fa", "fa", I_pH_aa * I_fa, S_ac=0.7, S_h2=0.3)
uptake("S_va", "c4", I_pH_aa * I_c4 * x["S_va"] / c4, S_pro=0.54, S_ac=0.31, S_h2=0.15)
uptake("S_bu", "c4", I_pH_aa * I_c4 * x["S_bu"] / c4, S_ac=0.8, S_h2=0.2)
uptake("S_pro", "pro", I_pH_aa * I_pro, S_ac=0.57, S_h2=0.43)
uptake("S_ac", "ac", I_pH_ac * I_nh3, S_ch4=1)
uptake("S_h2", "h2", I_pH_h2, S_ch4=1)
for name in (f"X_{biomass}" for biomass in UPTAKE):
    process(name, k_dec * x[name], f"decay of {LIQUID[name][2]}", X_xc=1)
production = reactions.declare(model)

# The head space. 16 and 64 are the kg of COD in a kmol of hydrogen and of methane.
p_h2 = defined("p_h2", S_gas_h2 * R * T / 16, "bar", "partial pressure of hydrogen")
p_ch4 = defined("p_ch4", S_gas_ch4 * R * T / 64, "bar", "partial pressure of methane")
p_co2 = defined("p_co2", S_gas_co2 * R * T, "bar", "partial pressure of carbon dioxide")
P_gas = defined("P_gas", p_h2 + p_ch4 + p_co2 + p_h2o, "bar", "pressure in the head space")
transfer = {
    "S_h2": defined("J_h2", k_La * (x["S_h2"] - 16 * KH_h2 * p_h2), RATE),
    "S_ch4": defined("J_ch4", k_La * (x["S_ch4"] - 64 * KH_ch4 * p_ch4), RATE),
    "S_IC": defined("J_co2", k_La * (S_co2 - KH_co2 * p_co2), "M/d"),
}
q_out = defined("q_out", k_p * Max(P_gas - P_atm, 0), "m3/d", "gas flow at head-space pressure")
q_gas = defined("q_gas", q_out * P_gas / P_atm, "m3/d", "wet gas flow at atmospheric pressure")
for gas, flux in zip((S_gas_h2, S_gas_ch4, S_gas_co2), transfer.values(), strict=True):
    model.equation(V_gas * der(gas), V_liq * flux - q_out * gas, name=f"{gas} balance")

for name, concentration in x.items():
    gained = production.get(concentration, 0) - transfer.get(name, 0)
    flushed = q / V_liq * (influent[name] - concentration)
    model.equation(der(concentration), flushed + gained, name=f"{name} balance")

# The feed varies most in its polymers, and the biomasses drift by a share of their size.
for name in ("X_xc", "X_ch", "X_pr", "X_li"):
    model.noise(x[name], 0.05 * x[name])
for name in (f"X_{biomass}" for biomass in UPTAKE):
    model.noise(x[name], 0.01 * x[name])

model.output("q_gas", sd=30)
model.output("pH", sd=0.02)
model.scenario(until=60, step=1)
