"""CasADi's instruction lists as lines of C, for plain numbers or for vector lanes.

The code is written over the types ``real`` and ``truth`` and a few macros, which one of the two
preludes defines. No name or other text of a model reaches it.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca

from ..errors import InputError

_NUMBERS = {
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} / {1}",
    ca.OP_NEG: "-{0}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "{0} + {0}",
    ca.OP_INV: "REAL(1.0) / {0}",
    ca.OP_SQRT: "SQRT({0})",
    ca.OP_FABS: "ABS({0})",
    ca.OP_FMAX: "CHOOSE(({0} >= {1}) | ({1} != {1}), {0}, {1})",
    ca.OP_FMIN: "CHOOSE(({0} <= {1}) | ({1} != {1}), {0}, {1})",
    ca.OP_SIGN: "CHOOSE({0} < REAL(0.0), REAL(-1.0), CHOOSE({0} > REAL(0.0), REAL(1.0), {0}))",
    ca.OP_CONSTPOW: "CALL2(pow, {0}, {1})",
    **{
        getattr(ca, f"OP_{name.upper()}"): f"CALL2({name}, {{0}}, {{1}})"
        for name in ("pow", "atan2", "fmod", "remainder", "copysign", "hypot")
    },
    **{
        getattr(ca, f"OP_{name.upper()}"): f"CALL1({name}, {{0}})"
        for name in (
            *("exp", "expm1", "log", "log1p", "erf", "floor", "ceil"),
            *("sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        )
    },
}
_COMPARISONS = {ca.OP_LT: "<", ca.OP_LE: "<=", ca.OP_EQ: "==", ca.OP_NE: "!="}
_LOGIC = {ca.OP_NOT: "NOT({0})", ca.OP_AND: "{0} & {1}", ca.OP_OR: "{0} | {1}"}
TRUTHS = {*_COMPARISONS, *_LOGIC}
ZERO = "REAL(0.0)"


def literal(value: float) -> str:
    if math.isfinite(value):
        return repr(float(value))
    return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "-INFINITY"


def _as_number(operand: str) -> str:
    return f"CHOOSE({operand}, REAL(1.0), {ZERO})" if operand[0] == "b" else operand


def _as_truth(operand: str) -> str:
    return operand if operand[0] == "b" else f"({operand} != {ZERO})"


class Instruction(NamedTuple):
    operation: int
    sources: list[int]
    targets: list[int]
    constant: float


def instructions_of(function: ca.Function) -> list[Instruction]:
    found = []
    for index in range(function.n_instructions()):
        operation = function.instruction_id(index)
        places = function.instruction_input(index), function.instruction_output(index)
        constant = function.instruction_constant(index) if operation == ca.OP_CONST else 0.0
        found.append(Instruction(operation, *places, constant))
    return found


def evaluate(
    function: ca.Function, load: Callable[[int, int], str]
) -> tuple[list[str], list[tuple[int, int, str]]]:
    """Return the lines that do the instructions, and for each entry of a result its value."""
    registers: dict[int, str] = {}
    lines, results = [], []
    # CasADi writes a choice as the sum of two terms, of which one is masked by the negation.
    negated: dict[str, str] = {}
    masked: dict[str, tuple[str, str]] = {}
    for index, (operation, sources, targets, constant) in enumerate(instructions_of(function)):
        if operation == ca.OP_OUTPUT:
            results.append((targets[0], targets[1], _as_number(registers[sources[0]])))
            continue
        if operation == ca.OP_CONST:
            registers[targets[0]] = f"REAL({literal(constant)})"
            continue
        operands = [] if operation == ca.OP_INPUT else [registers[source] for source in sources]
        is_truth = operation in TRUTHS
        name = f"b{index}" if is_truth else f"a{index}"
        if operation == ca.OP_INPUT:
            value = load(*sources)
        elif operation == ca.OP_ADD and (choice := _choice(operands, masked, negated)):
            value = choice
        else:
            value = c_operation(operation, operands)
        if operation == ca.OP_IF_ELSE_ZERO:
            masked[name] = (_as_truth(operands[0]), _as_number(operands[1]))
        elif operation == ca.OP_NOT:
            negated[name] = _as_truth(operands[0])
        registers[targets[0]] = name
        lines.append(f"const {'truth' if is_truth else 'real'} {name} = {value};")
    return lines, results


def c_operation(operation: int, operands: Sequence[str]) -> str:
    if operation == ca.OP_IF_ELSE_ZERO:
        return f"CHOOSE({_as_truth(operands[0])}, {_as_number(operands[1])}, {ZERO})"
    if operation in _COMPARISONS:
        return f" {_COMPARISONS[operation]} ".join(map(_as_number, operands))
    if operation in _LOGIC:
        return _LOGIC[operation].format(*map(_as_truth, operands))
    if operation in _NUMBERS:
        return _NUMBERS[operation].format(*map(_as_number, operands))
    raise InputError(f"symobs cannot write CasADi's operation {operation} as C.")


def _choice(
    terms: list[str], masked: dict[str, tuple[str, str]], negated: dict[str, str]
) -> str | None:
    if all(term in masked for term in terms):
        for first, second in (terms, reversed(terms)):
            (condition, value), (opposite, otherwise) = masked[first], masked[second]
            if negated.get(opposite) == condition:
                return f"CHOOSE({condition}, {value}, {otherwise})"
    return None


def braced(head: str, lines: Sequence[str]) -> list[str]:
    return [f"{head} {{".lstrip(), *(f"  {line}" for line in lines), "}"]


def c_function(function: ca.Function, name: str, qualifiers: str = "static") -> str:
    """Return ``static void name(const real *in0, ..., real *out0, ...)`` for an SX function.

    Arrays hold the non-zeros by columns. A result may overwrite an argument.
    """
    lines, results = evaluate(function, "in{}[{}]".format)
    lines += [f"out{result}[{entry}] = {value};" for result, entry, value in results]
    parameters = [f"const real *in{i}" for i in range(function.n_in())]
    parameters += [f"real *out{i}" for i in range(function.n_out())]
    return "\n".join(braced(f"{qualifiers} void {name}({', '.join(parameters)})", lines)) + "\n"
