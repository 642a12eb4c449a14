"""A digester made up for the stored files beside it. Its records are simulated."""

from symobs import Model, der

model = Model("stored", time_unit="d")
S = model.variable("S", 2, sd=1, unit="g/L", positive=True)
load = model.variable("load", unit="g/d")
feed = model.input("feed", unit="L/d", positive=True)
water = model.input("water", unit="L/d")
T = model.input("T", 35, unit="degC")
S_in = model.unknown_input("S_in", 10, sd=2, unit="g/L")
V = model.parameter("V", 200, unit="L")
k = model.parameter("k", 0.5, known=False, sd=0.1, unit="1/d")
Y = model.parameter("Y", 0.4, unit="L/g")
model.equation(load, feed * S_in)
model.equation(V * der(S), load - (feed + water) * S - V * k * S * T / 35)
model.noise(S, 0.1)
model.noise(S_in, 0.5)
model.output("gas", Y * V * k * S * T / 35, sd=5, unit="L/d")
