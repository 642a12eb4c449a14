import pytest

import symobs
from symobs import InputError, Model, der
from symobs.structure.balance import SingularModelError, TooFewEquationsError, TooManyEquationsError


def variables(names, **options):
    model = Model()
    return model, *(model.variable(name, **options) for name in names.split())


def test_a_surplus_conservation_law_is_pointed_out():
    model, E, S, C, P = variables("E S C P", start=1)
    model.equation(der(E), -E * S + 2 * C)
    model.equation(der(S), -E * S + C)
    model.equation(der(C), E * S - 2 * C)
    model.equation(der(P), C)
    model.equation(E + C, 2, name="enzyme total")
    with pytest.raises(TooManyEquationsError, match="5 equations for 4 variables") as caught:
        symobs.check(model)
    assert "conservation law:\n    C + E = 2   [enzyme total" in str(caught.value)
    assert "der(P)" not in str(caught.value)


def test_too_few_equations_names_the_loose_variables():
    model, x, mu, y = variables("x mu y")
    model.equation(der(x), mu * x)
    model.equation(y, 1)
    with pytest.raises(TooFewEquationsError, match=r"x and mu have only 1 equation[^$]*mu\*x"):
        symobs.check(model)


def test_structural_singularity_names_both_ends():
    model, x, _ = variables("x forgotten")
    model.equation(der(x), -x)
    model.equation(x, 1)
    with pytest.raises(SingularModelError, match=r"compete for x[^$]*No equation holds forgotten"):
        symobs.check(model)


@pytest.mark.parametrize(
    "equations",
    [
        lambda x, y: [(x + 2 * y, 1), (0.1 * x + 0.2 * y, 0.1)],
        lambda x, y: [(der(x) + der(y), x), (2 * der(x) + 2 * der(y), 2 * x)],
        lambda x, y: [(x, y), (y, x)],
        lambda x, y: [(x * y, 1), (x**2 * y**2, 1)],
    ],
)
def test_equations_that_repeat_each_other_are_quoted(equations):
    model, x, y = variables("x y")
    for pair in equations(x, y):
        model.equation(*pair)
    with pytest.raises(SingularModelError, match="cannot determine x and y") as caught:
        symobs.check(model)
    assert str(caught.value).count("test_errors.py line") == 2


def test_noise_needs_a_state():
    model, x, y = variables("x y")
    model.equation(der(x), -y)
    model.equation(y, x**2)
    model.noise(y, 1)
    with pytest.raises(InputError, match="y has noise, but it is not a state"):
        symobs.check(model)


def test_the_command_explains_without_a_traceback(cli, tmp_path):
    path = tmp_path / "plant.py"
    path.write_text("import symobs\nmodel = symobs.Model()\nmodel.variable('x')\n")
    outcome = cli("check", path)
    assert (outcome.status, outcome.err[:24]) == (2, "error: Too few equations")
    assert "Did you mean hill" in cli("check", "hil").err
    assert "The root chosen at the start is pH = 6.86933" in cli("check", "adm1").out
