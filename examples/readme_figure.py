"""Draw the README's picture from the README's own model."""

import re
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

import symobs

ROOT = Path(__file__).resolve().parents[1]

readme = (ROOT / "README.md").read_text(encoding="utf-8")
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "chemostat.py"
    path.write_text(re.search(r'title="chemostat.py"\n(.*?)```', readme, re.DOTALL)[1])
    model = symobs.load(path)

truth = symobs.simulate(model, 150, step=1)
estimate = symobs.estimator(model).run(truth.sample())

figure = Figure(figsize=(9, 2.4), layout="constrained")
panels = {"B": "biomass B (g/L)", "S_in": "feed strength S_in (g/L)"}
for axes, (name, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
    value, reach = estimate[name], 1.96 * estimate.sd[name]
    axes.fill_between(truth.time, value - reach, value + reach, alpha=0.2, lw=0, label="95 % band")
    axes.plot(truth.time, value, label="estimate")
    axes.plot(truth.time, truth[name], "k--", lw=1, label="simulated truth")
    axes.set(xlabel="time (h)", ylabel=label, xlim=(0, 150))
    axes.spines[["top", "right"]].set_visible(False)
axes.legend(frameon=False)
figure.savefig(ROOT / "docs" / "chemostat.png", dpi=110)
