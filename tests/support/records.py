"""A small model and clean records, for the tests of reading."""

import numpy as np

import symobs

TIME = [0, 1, 2, 3]
FEED = [55, 60.5, 1200, 58]
GAS = [210.25, np.nan, 1234.5, 0.125]
CLEAN = "time,feed,gas\n0,55,210.25\n1,60.5,\n2,1200,1234.5\n3,58,0.125\n"


def tank(time_unit="d"):
    model = symobs.Model("tank", time_unit=time_unit)
    S = model.variable("S", 2, sd=1, unit="g/L")
    feed = model.input("feed", 50, unit="L/d", positive=True)
    model.input("T", 35, unit="degC")
    S_in = model.unknown_input("S_in", 10, sd=2, unit="g/L")
    V = model.parameter("V", 250, unit="L")
    k = model.parameter("k", 100, unit="L**2/g/d")
    model.equation(symobs.der(S), feed / V * (S_in - S))
    model.noise(S, 0.1)
    model.noise(S_in, 0.5)
    model.output("gas", k * S, sd=5, unit="L/d")
    model.output("S_lab", S, sd=0.1)
    model.scenario(until=30, step=1)
    return model


def reader(folder):
    """Return a function that writes its arguments to files and reads them."""

    def read(*contents, plant=None, model=None, **options):
        paths = [folder / f"records{i or ''}.csv" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        if isinstance(plant, str):
            (folder / "plant.toml").write_text(plant, encoding="utf-8")
            plant = folder / "plant.toml"
        return symobs.read_data(model or tank(), *paths, plant=plant, **options)

    return read


def assert_clean(data):
    np.testing.assert_allclose(data.time, TIME, atol=1e-12)
    np.testing.assert_allclose(data.inputs["feed"], FEED, rtol=1e-12)
    np.testing.assert_allclose(data.outputs["gas"], GAS, rtol=1e-12)


def noted(data, text):
    return any(text in note for note in data.notes)
