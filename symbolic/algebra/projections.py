"""Input-output equations of an explicit rational system, by resultants.

This follows Dong, Goodbrake, Harrington and Pogudin (2023). The system is kept as projections:
for each state's rate and each output's highest derivative, one irreducible polynomial over a
transcendence basis. Each round swaps a state in that basis for a derivative of an output. No
formula for a state is ever built, and those are what make a characteristic set costly.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, reduce
from typing import Any

from .characteristic import Element, vanishing_factor
from .differential import Jet, Polynomial, in_one_ring
from .generic_solution import GenericSolution, PolynomialSystem


def can_project(system: PolynomialSystem, leaders: Sequence[Jet]) -> bool:
    """Whether the rates and the outputs are rational in the states and the known inputs."""
    if system.unknown_inputs or system.has_branches:
        return False
    dependents = set(system.dependents)
    return all(
        Jet(x) not in leaders
        and [j for j in equation.degrees if j.order and j.variable in dependents] == [Jet(x, 1)]
        for x, equation in system.dynamics.items()
    )


def projected_relations(solution: GenericSolution, leaders: Sequence[Jet]) -> Iterator[Element]:
    """Yield the equation of each leader in the lower derivatives of the leaders' variables."""
    states = solution.system.dynamics
    rates = {x: Element(_explicit(e, solution), Jet(x, 1)) for x, e in states.items()}
    equations = {s.unknowns[0]: s.equations[0] for s in solution.system.subsystems}
    wanted = {leader.variable: leader for leader in leaders}
    # A measured state starts in the basis, and its equation is that of its rate.
    outputs = {
        y: rates.pop(y) if y in rates else Element(_explicit(equations[y], solution, y), Jet(y))
        for y in wanted
    }
    while swaps := [
        (element.polynomial.degree(Jet(x)), len(element.polynomial), _cost(element, x), y, x)
        for y, element in outputs.items()
        for x in rates
        if element.leader != wanted[y] and Jet(x) in element.polynomial.degrees
    ]:
        *_, y, x = min(swaps)
        pivot = outputs[y]
        outputs[y] = _differentiated(pivot, rates | outputs, solution)
        del rates[x]
        last = all(element.leader == wanted[name] for name, element in outputs.items())
        for table in (outputs,) if last else (outputs, rates):
            for name, element in table.items():
                polynomial = _eliminated(element.polynomial, pivot.polynomial, Jet(x), solution)
                table[name] = Element(polynomial, element.leader)
    yield from outputs.values()


def _cost(element: Element, state: str) -> int:
    return len(element.polynomial.initial(Jet(state)))


def _explicit(polynomial: Polynomial, solution: GenericSolution, keep: str = "") -> Polynomial:
    for subsystem in reversed(solution.system.subsystems):
        if (name := subsystem.unknowns[0]) != keep:
            polynomial = _eliminated(polynomial, subsystem.equations[0], Jet(name), solution)
    return polynomial


def _differentiated(
    pivot: Element, projections: Mapping[str, Element], solution: GenericSolution
) -> Element:
    polynomial = pivot.polynomial.derivative
    for other in sorted(projections.values(), key=lambda element: element.degree):
        if other is not pivot:
            polynomial = _eliminated(polynomial, other.polynomial, other.leader, solution)
    return Element(polynomial, pivot.leader.shifted())


def _eliminated(f: Polynomial, g: Polynomial, x: Jet, solution: GenericSolution) -> Polynomial:
    """Return the factor of the resultant that holds on the generic solution."""
    if x not in f.degrees:
        return f
    low, high = sorted((f, g), key=lambda p: p.degree(x))
    if low.degree(x) == 1:
        return vanishing_factor(high.pseudo_remainder(low, x), solution)
    generators, coefficients = in_one_ring(*low.coefficients(x), *high.coefficients(x))
    cut = low.degree(x) + 1
    matrix = _bezout_matrix(coefficients[:cut], coefficients[cut:])

    def holds(raw: Any) -> bool:
        return solution.vanishes(Polynomial(generators, raw))

    for _ in range(2):
        contents = [reduce(lambda a, b: a.gcd(b), sorted(row, key=len)) for row in matrix]
        if vanishing := next(filter(holds, contents), None):
            return vanishing_factor(Polynomial(generators, vanishing), solution)
        rows = [[entry / c for entry in row] for row, c in zip(matrix, contents, strict=True)]
        matrix = [list(column) for column in zip(*rows, strict=True)]
    return vanishing_factor(Polynomial(generators, _determinant(matrix)), solution)


def _bezout_matrix(low: list[Any], high: list[Any]) -> list[list[Any]]:
    """Return the hybrid Bézout matrix, whose determinant is the resultant.

    Its size is the higher of the degrees. That of Sylvester's matrix is their sum.
    """
    m, n, zero = len(low) - 1, len(high) - 1, low[0] * 0
    rows = [[zero] * shift + low + [zero] * (n - m - 1 - shift) for shift in range(n - m)]
    raised, row = [zero] * (n - m) + low, [zero] * n
    for k in range(n, n - m, -1):
        row = [
            earlier + raised[k] * high[j] - high[k] * raised[j]
            for j, earlier in enumerate([zero, *row[:-1]])
        ]
        rows.append(row)
    return rows


def _determinant(matrix: list[list[Any]]) -> Any:
    """Expand by minors. With sparse entries in many variables, that beats elimination."""
    rows = sorted(matrix, key=lambda row: sum(map(len, row)))

    @cache
    def minor(columns: tuple[int, ...]) -> Any:
        row = rows[len(columns) - 1]
        if len(columns) == 1:
            return row[columns[0]]
        total = row[0] * 0
        for place, column in enumerate(columns):
            if row[column]:
                term = row[column] * minor(columns[:place] + columns[place + 1 :])
                total = total - term if place % 2 else total + term
        return total

    return minor(tuple(range(len(rows))))
