"""The Jacobians of a model, by the chain rule over its sorted equations.

Intermediate variables keep their names, and a partial derivative that grows long gets a name of
its own. So the matrices stay readable, and their cost grows with the model, not with its depth.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from ..model.calculus import differentiate, ordered, split_derivative, symbol_named
from ..model.model import Model
from ..structure.build import system_of
from ..structure.system import Assignment, ImplicitBlock, System
from .derivation import Assumption, Derivation, Formula, Step

# Sizes count the nodes of an expression.
_LONGEST_UNNAMED = 30
_LONGEST_FACTORED = 60
# Beyond this many unknowns, Cramer's rule is too long to read.
_LARGEST_INVERTED = 3

Gradient = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True, kw_only=True, repr=False)
class Jacobians(Derivation):
    """The partial derivatives of der(x) and y by states, inputs and unknown inputs.

    Entries may hold the model's intermediate variables and named partial derivatives.
    ``expanded`` substitutes both.
    """

    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    unknown_inputs: tuple[sp.Symbol, ...]
    outputs: tuple[sp.Symbol, ...]
    A: sp.ImmutableMatrix
    B: sp.ImmutableMatrix
    Bw: sp.ImmutableMatrix
    C: sp.ImmutableMatrix
    D: sp.ImmutableMatrix
    Dw: sp.ImmutableMatrix
    _system: System
    _definitions: tuple[Formula, ...]

    def expanded(self, expression: sp.Basic) -> sp.Basic:
        """Return a matrix or an entry in states, inputs, parameters and implicit unknowns."""
        forms: dict[sp.Symbol, sp.Expr] = {}
        for definition in self._definitions:
            value = definition.rhs.xreplace(forms)
            if isinstance(value, sp.Inverse):
                forms.update(zip(definition.lhs, value.arg.inv(method="LU"), strict=True))
            else:
                forms[definition.lhs] = value
        return self._system.expand(expression.xreplace(forms))


def jacobians(model: Model) -> Jacobians:
    """Derive the matrices A, B, Bw, C, D and Dw of a model in sympy."""
    system = system_of(model)
    inputs = _with_derivatives(system, system.inputs)
    unknown = _with_derivatives(system, system.unknown_inputs)
    measured = [output.expression for output in system.outputs]
    chain = _ChainRule(system, {s: {s: sp.S.One} for s in (*system.states, *inputs, *unknown)})
    chain.run(system.dependencies([*system.rates, *measured]))
    rates = [chain.gradient(rate) for rate in system.rates]
    outputs = [chain.gradient(expression) for expression in measured]
    matrices = {
        "A": _matrix(rates, system.states),
        "B": _matrix(rates, inputs),
        "Bw": _matrix(rates, unknown),
        "C": _matrix(outputs, system.states),
        "D": _matrix(outputs, inputs),
        "Dw": _matrix(outputs, unknown),
    }
    vectors = {
        "x": system.states,
        "u": inputs,
        "w": unknown,
        "y": tuple(output.symbol for output in system.outputs),
    }
    definitions = _used(chain.definitions, matrices.values())
    return Jacobians(
        title=f"Jacobians of {system.name}",
        steps=_steps(vectors, matrices, definitions),
        assumptions=tuple(chain.assumptions),
        notation={q.name: q.latex for q in system.quantities.values() if q.latex},
        states=system.states,
        inputs=inputs,
        unknown_inputs=unknown,
        outputs=vectors["y"],
        _system=system,
        _definitions=definitions,
        **matrices,
    )


def _with_derivatives(system: System, signals: tuple[sp.Symbol, ...]) -> tuple[sp.Symbol, ...]:
    return signals + tuple(s for s in system.input_derivatives if split_derivative(s)[0] in signals)


def _matrix(rows: Sequence[Gradient], columns: Sequence[sp.Symbol]) -> sp.ImmutableMatrix:
    entries = [row.get(column, sp.S.Zero) for row in rows for column in columns]
    return sp.ImmutableMatrix(len(rows), len(columns), entries)


@dataclass
class _ChainRule:
    """Carries each variable's gradient forward through the blocks."""

    system: System
    gradients: dict[sp.Symbol, Gradient]
    definitions: list[Formula] = field(default_factory=list)
    assumptions: list[Assumption] = field(default_factory=list)
    residual_count: int = 0

    def run(self, needed: set[sp.Symbol]) -> None:
        for block in self.system.blocks:
            if isinstance(block, ImplicitBlock):
                self._implicit(block)
            elif block.symbol in needed:
                self._assign(block)

    def gradient(self, expression: sp.Expr) -> Gradient:
        terms: dict[sp.Symbol, list[sp.Expr]] = {}
        for symbol in ordered(expression.free_symbols):
            if inner := self.gradients.get(symbol):
                outer = _tidy(differentiate(expression, symbol))
                for column, slope in inner.items():
                    terms.setdefault(column, []).append(outer * slope)
        sums = {column: sp.Add(*parts) for column, parts in terms.items()}
        return {column: total for column, total in sums.items() if total != 0}

    def _assign(self, assignment: Assignment, *, named: bool = True) -> None:
        symbol, gradient = assignment.symbol, self.gradient(assignment.expression)
        # The partial derivatives of a rate are the entries themselves.
        if named and symbol not in self.system.rates:
            gradient = self._shortened(symbol.name, gradient)
        self.gradients[symbol] = gradient

    def _shortened(self, name: str, gradient: Gradient) -> Gradient:
        return {
            column: self._named(f"∂{name}/∂{column.name}", slope)
            for column, slope in gradient.items()
        }

    def _named(self, name: str, value: sp.Expr) -> sp.Expr:
        if not _longer(value, _LONGEST_UNNAMED):
            return value
        self.definitions.append(Formula(symbol := self._fresh(name), value))
        return symbol

    def _fresh(self, name: str) -> sp.Symbol:
        while name in self.system.quantities:
            name += "'"
        return symbol_named(name)

    def _implicit(self, block: ImplicitBlock) -> None:
        """Apply the implicit function theorem: dz = -inverse(dg/dz) * dg."""
        self.gradients.update({z: {z: sp.S.One} for z in block.unknowns})
        for assignment in block.assignments:
            self._assign(assignment, named=False)
        rows = []
        for residual in block.residuals:
            self.residual_count += 1
            rows.append(self._shortened(f"g_{self.residual_count}", self.gradient(residual)))
        inverse = self._inverse(_matrix(rows, block.unknowns), block)
        columns = ordered({column for row in rows for column in row} - set(block.unknowns))
        slopes = -inverse * _matrix(rows, columns)
        for index, z in enumerate(block.unknowns):
            pairs = zip(columns, slopes.row(index), strict=True)
            self.gradients[z] = self._shortened(z.name, {c: s for c, s in pairs if s != 0})
        for assignment in block.assignments:
            self._assign(assignment)

    def _inverse(self, matrix: sp.ImmutableMatrix, block: ImplicitBlock) -> sp.ImmutableMatrix:
        size, last = matrix.rows, self.residual_count
        first = last - size + 1
        residuals = ", ".join(f"g_{i} = {g}" for i, g in enumerate(block.residuals, first))
        reason = (
            f"The implicit equations fix {', '.join(z.name for z in block.unknowns)} locally. "
            f"Their residuals are {residuals}."
        )
        if size > _LARGEST_INVERTED:
            span = range(first, last + 1)
            names = sp.ImmutableMatrix([[self._fresh(f"W_{i},{j}") for j in span] for i in span])
            self.definitions.append(Formula(names, sp.Inverse(matrix)))
            self.assumptions.append(Assumption(reason))
            return names
        determinant = self._named(f"Delta_{last}", matrix.det(method="laplace"))
        self.assumptions.append(Assumption(reason, Formula(determinant, sp.S.Zero, "!=")))
        adjugate = matrix.adjugate(method="laplace") if size > 1 else sp.ImmutableMatrix([1])
        return adjugate / determinant


def _longer(expression: sp.Expr, size: int) -> bool:
    return any(count >= size for count, _ in enumerate(sp.preorder_traversal(expression)))


def _tidy(slope: sp.Expr) -> sp.Expr:
    """Put the quotient rule's two terms over one denominator, where that is shorter."""
    if _longer(slope, _LONGEST_FACTORED) or not all(f.is_number for f in slope.atoms(sp.Function)):
        return slope
    powers = slope.atoms(sp.Pow)
    is_quotient = any(power.base.is_Add and power.exp == -2 for power in powers)
    if not is_quotient or not all(power.exp.is_Integer and abs(power.exp) < 5 for power in powers):
        return slope
    return min(slope, sp.factor(slope), key=sp.count_ops)


def _used(definitions: list[Formula], matrices: Iterable[sp.Basic]) -> tuple[Formula, ...]:
    needed = {symbol for matrix in matrices for symbol in matrix.free_symbols}
    kept = []
    for definition in reversed(definitions):
        if not needed.isdisjoint(definition.lhs.free_symbols):
            needed |= definition.rhs.free_symbols
            kept.append(definition)
    return tuple(reversed(kept))


def _steps(
    vectors: Mapping[str, Sequence[sp.Symbol]],
    matrices: Mapping[str, sp.ImmutableMatrix],
    definitions: tuple[Formula, ...],
) -> tuple[Step, ...]:
    def shown(*keys: str) -> tuple[Formula, ...]:
        return tuple(
            Formula(sp.Symbol(key.replace("w", "_w")), matrices[key], key=key)
            for key in keys
            if len(matrices[key]) and (key[0] != "D" or any(e != 0 for e in matrices[key]))
        )

    steps = (
        Step(
            "The states x, inputs u, unknown inputs w and outputs y are taken in this order.",
            tuple(
                Formula(sp.Symbol(name), sp.ImmutableMatrix([list(vector)]), key=name)
                for name, vector in vectors.items()
                if vector
            ),
        ),
        Step(
            "Small changes obey der(x) = A x + B u + Bw w.",
            shown("A", "B", "Bw"),
        ),
        Step(
            "They reach the sensors as y = C x + D u + Dw w. A feedthrough of zero is left out.",
            shown("C", "D", "Dw"),
        ),
        Step("The entries use these partial derivatives.", definitions),
    )
    return tuple(step for step in steps if step.formulas)
