"""Muscatine's two digesters as one stirred tank, fed with two sludges and trucked waste.

Degradable solids hydrolyse to a fast pool, which turns into biogas. Part of the trucked waste
enters the fast pool at once. The values of unknown parameters and the noise levels are only where
the fit starts.
"""

from symobs import Model, der

model = Model("Muscatine digesters", time_unit="d", description="Two pools and three feed streams")

COD = "kg COD/m3"
solids = model.variable("solids", 5, sd=4, positive=True, unit=COD, description="degradable solids")
fast = model.variable("fast", 1, sd=0.5, positive=True, unit=COD, description="fast pool")
swing = model.variable("swing", 0, sd=20, unit=COD, description="passing change in the waste")
waste_strength = model.variable("waste_strength", unit=COD, description="strength of trucked waste")
usual_strength = model.unknown_input(
    "usual_strength", 120, sd=60, positive=True, unit=COD, description="long-run waste strength"
)
sludge_strength = model.unknown_input(
    "sludge_strength", 25, sd=10, positive=True, unit=COD, description="strength of the sludges"
)

activated = model.input("activated", unit="m3/d", description="thickened activated sludge")
primary = model.input("primary", unit="m3/d", description="primary sludge")
waste = model.input("waste", unit="m3/d", description="trucked high-strength waste")

# The records' own retention times imply 858,000 gal.
V = model.parameter("V", 3250, unit="m3", description="liquid volume")
# 0.35 m3 of methane for a kg of COD, in gas assumed to be 65 % methane.
gas_yield = model.parameter("gas_yield", 0.54, unit="m3/kg", description="biogas for a kg of COD")
in_cfm = model.parameter("in_cfm", 1 / (0.3048**3 * 1440), unit="(ft3/min)/(m3/d)")


def unknown(name, value, unit, description, upper=None):
    return model.parameter(
        name,
        value,
        known=False,
        sd=value / 2,
        bounds=(0, upper),
        unit=unit,
        description=description,
    )


k_solids = unknown("k_solids", 0.9, "1/d", "rate of hydrolysis")
k_fast = unknown("k_fast", 1.5, "1/d", "rate of conversion to gas")
k_swing = unknown("k_swing", 0.3, "1/d", "rate at which a change in the waste passes")
share = unknown("share", 0.7, "1", "share of the waste that needs no hydrolysis", upper=1)
K_waste = unknown("K_waste", 150, "m3/d", "daily volume of waste that gives half its full yield")

D = (activated + primary + waste) / V
waste_load = waste / (1 + waste / K_waste) * waste_strength / V
sludge_load = (activated + primary) * sludge_strength / V
model.equation(der(solids) + D * solids, sludge_load + (1 - share) * waste_load - k_solids * solids)
model.equation(der(fast) + D * fast, share * waste_load + k_solids * solids - k_fast * fast)
model.equation(waste_strength, usual_strength + swing)
model.equation(der(swing), -k_swing * swing)

model.noise(usual_strength, 3)
model.noise(sludge_strength, 1)
model.noise(swing, 30)
model.noise(solids, 0.1 * solids)
model.noise(fast, 0.3)
model.output("biogas", in_cfm * gas_yield * V * k_fast * fast, sd=8, unit="ft3/min")
