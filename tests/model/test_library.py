import importlib

import numpy as np
import pandas as pd
import pytest

import symobs

# The steady state of Rosen and Jeppsson (2006).
BENCHMARK = {
    "S_su": 0.0119548297170, "S_aa": 0.0053147401716, "S_fa": 0.0986214009308,
    "S_va": 0.0116250064639, "S_bu": 0.0132507296663, "S_pro": 0.0157836662845,
    "S_ac": 0.1976297169375, "S_h2": 0.0000002359451, "S_ch4": 0.0550887764460,
    "S_IC": 0.1526778706263, "S_IN": 0.1302298158037, "S_I": 0.3286976637215,
    "X_xc": 0.3086976637215, "X_ch": 0.0279472404350, "X_pr": 0.1025741061067,
    "X_li": 0.0294830497073, "X_su": 0.4201659824546, "X_aa": 1.1791717989237,
    "X_fa": 0.2430353447194, "X_c4": 0.4319211056360, "X_pro": 0.1373059089340,
    "X_ac": 0.7605626583132, "X_h2": 0.3170229533613, "X_I": 25.6173953274430,
    "S_cat": 0.04, "S_an": 0.02, "S_gas_h2": 0.0000102410356, "S_gas_ch4": 1.6256072099814,
    "S_gas_co2": 0.0141505346784, "pH": 7.4655377698929, "S_va_ion": 0.0115962470726,
    "S_bu_ion": 0.0132208262485, "S_pro_ion": 0.0157427831916, "S_ac_ion": 0.1972411554365,
    "S_hco3": 0.1427774793921, "S_nh3": 0.0040909284584, "p_ch4": 0.6507796328232,
    "p_co2": 0.3625527133281, "P_gas": 1.0690164904089, "q_gas": 2955.70345419378,
}  # fmt: skip


@pytest.mark.parametrize("name", symobs.library())
def test_every_model_has_sound_units_and_a_scenario_that_runs(name):
    # load() trusts the library's units, so this takes the module's own model.
    model = importlib.import_module(f"symobs.models.{name}").model
    assert model.description
    run = symobs.simulate(model)
    assert not run.warnings
    assert all(np.isfinite(values).any() for values in run.sample().outputs.values())


def test_adm1_reaches_the_benchmark(cli, tmp_path):
    assert cli("simulate", "adm1", "--until", 400, "--out", tmp_path / "run.csv").status == 0
    table = pd.read_csv(tmp_path / "run.csv").set_index("time")
    assert table.loc[400, list(BENCHMARK)].to_dict() == pytest.approx(BENCHMARK, rel=1e-6, abs=0)
    assert table.loc[0, "pH"] == pytest.approx(6.8693301404)
    assert table.loc[5, "q_gas"] == pytest.approx(3009.878, rel=1e-6)


def test_adm1_has_a_soured_steady_state():
    thin = {f"X_{group}": 0.01 for group in ("su", "aa", "fa", "c4", "pro", "ac", "h2")}
    found = symobs.steady_states(symobs.load("adm1").variant(values=thin))
    (soured,) = (state for state in found if state.reached)
    assert soured.stability == "stable"
    assert (soured["pH"], soured["S_ac"]) == pytest.approx((5.013, 12.48), rel=1e-3)


def test_hill_gives_the_flows_of_case_1():
    flow = symobs.simulate(symobs.load("hill"))["F_meth"]
    assert flow[[0, 70, 110, 200]] == pytest.approx([306.2, 190.4, 287.4, 456.8], abs=0.06)


def test_the_command_lists_the_library(cli):
    assert [line.split()[0] for line in cli("models").out.splitlines()] == symobs.library()
