import numpy as np
import pytest

import symobs
from support.rendering import check_reproduction
from symobs import der
from symobs.derivations import rincon_2022 as rincon


@pytest.fixture(autouse=True)
def fewer_samples(monkeypatch):
    monkeypatch.setattr(rincon, "STEP", 0.02)


# From LSODA on the continuous equations, at rtol 1e-10: the time into the dead zone, the least and
# the greatest e1, the last theta, the least e2, the greatest |delta|, and the final bound.
@pytest.mark.parametrize(
    ("example", "name", "printed_h1", "expected"),
    [
        (rincon.FIRST, "fermenter", False, (4.13, -0.0017, 0.0198, 0.0342, -0.2245, 0.118, 0.253)),
        (rincon.SECOND, "acidogenic", False, (2.50, -0.0164, 0.0063, 0.0367, -0.218, 0.074, 0.209)),
        (rincon.THIRD, "droop", True, (8.28, -0.0112, 0.0096, 0.1212, -0.408, 0.545, 0.608)),
        (rincon.THIRD, "droop", False, (5.62, -0.0091, 0.0024, 0.0545, -0.192, 0.137, 0.200)),
    ],
)
def test_the_printed_settings_give_the_checked_values(example, name, printed_h1, expected):
    plant = symobs.load(name)
    run = rincon.Run(example, plant, {plant["D"]: 0} if printed_h1 else None)
    found = (
        run.entry_time,
        run.e1.min(),
        run.e1.max(),
        run.theta[-1],
        run.e2.min(),
        abs(run.delta).max(),
        run.final_bound,
    )
    # The absolute part is the rounding of the values above.
    assert found == pytest.approx(expected, rel=0.02, abs=5e-5)
    for error, bound in run.bounds().values():
        assert (np.abs(error) <= bound * (1 + 1e-9)).all()


def test_the_whole_paper(tmp_path):
    symobs.reproduce("rincon-2022").write(tmp_path)
    results = check_reproduction(tmp_path)
    assert {item for item, entry in results.items() if entry["verdict"] != "agrees"} == {
        "theorem 1, z as stated",
        "section 4.1, growth",
        "eq 23",
        "fig 3",
        "fig 4",
        "fig 5",
    }


def test_one_more_term_changes_a_verdict():
    model = symobs.load("fermenter").variant(without=["substrate balance"])
    x, s, rho, D = (model[name] for name in ("x", "s", "rho", "D"))
    feed = model["s_im"] + model["delta_si"]
    model.equation(der(s), D * (feed - s) - rho * x - model.parameter("decay", 0.001) * s)
    paper = symobs.Reproduction("changed")
    rincon.simple_bioreactor(paper, model)
    assert paper["section 4.1, uptake"].verdict == "differs"
