"""A System as differential polynomials, and the way back to the user's names.

What is not rational enters through a further variable. A root gets its algebraic equation, and
exp, log and the like get their differential equations. A function of known signals alone is just
another known signal. A sensor that reads a logarithm or an exponential is taken to measure the
argument, so that pH stands for 10**(-pH).
"""

from collections.abc import Collection, Iterable
from functools import reduce

import sympy as sp

from ...algebra.branches import SWITCHES, Branches
from ...algebra.differential import CLOCK, CONSTANT_PREFIX, Jet, Polynomial, Quotient, total
from ...algebra.elimination_tasks import Problem
from ...algebra.generic_solution import PolynomialSystem, Subsystem
from ...errors import InputError, did_you_mean
from ...model.calculus import differentiate, split_derivative, symbol_named, t, time_derivative
from ...structure.solving import split_linear
from ...structure.system import Assignment, ImplicitBlock, System

# A higher root is cheaper as a differential equation.
_HIGHEST_ROOT = 6
# The derivatives of functions must close up, as those of sin and cos do, within so many steps.
_DEEPEST_NESTING = 12


class PolynomialForm:
    """``moving`` are unknown parameters to treat as variables, so that they can be eliminated."""

    def __init__(
        self, system: System, *, moving: Collection[sp.Symbol] = (), use_values: bool = False
    ) -> None:
        self.system = system
        sensed = [output.symbol for output in system.outputs]
        moving = [p for p in system.unknown_parameters if p in moving or p in sensed]
        self.branches = Branches(system)
        self.values = system.known_values if use_values else {}
        # What each made-up name stands for.
        self.meanings: dict[str, sp.Expr] = {CLOCK: t}
        self._names: dict[sp.Expr, str] = {t: CLOCK}
        self._jets: dict[Jet, sp.Expr] = {}
        self.constants = {*system.parameters, *system.unknown_parameters} - set(moving)
        self.constants |= {
            p
            for p in system.dependent_parameters
            if system.expand(p).free_symbols <= self.constants
        }
        self._inputs: list[str] = []
        self._assigned: list[str] = []
        self._dynamics: dict[str, Polynomial] = {}
        self._subsystems: list[Subsystem] = []
        self._divisors: list[Polynomial] = []
        self._depth = 0
        # The expression in measured signals of each symbol that plainly has one.
        self._known: dict[sp.Symbol, sp.Expr] = {s: s for s in (t, *self.constants, *system.inputs)}
        self._known |= {o.expression: o.symbol for o in system.outputs if o.expression.is_Symbol}
        # The variable that carries each sensor's information, by the sensor's name.
        self.sensors: dict[str, str] = {}
        self._inverted: dict[sp.Expr, sp.Expr] = {}
        self.problem = self._translate(moving)

    def variable(self, name: str) -> str:
        """Return the made-up name of something that the model declares."""
        system = self.system
        if name in self.sensors:
            return self.sensors[name]
        if name not in system.quantities:
            raise InputError(
                f"The model has no variable, parameter, input or output named {name}."
                + did_you_mean(name, [*system.quantities, *self.sensors])
            )
        return self._name(symbol_named(name))

    def meaning(self, jet: Jet) -> sp.Expr:
        if jet not in self._jets:
            self._jets[jet] = time_derivative(
                self.meanings[jet.variable], self.constants, jet.order
            )
        return self._jets[jet]

    def _translate(self, moving: Collection[sp.Symbol]) -> Problem:
        system = self.system
        # Ties in elimination go to the earlier name, so the simplest dynamics are the ones kept.
        for _, state in sorted(
            zip(system.rates, system.states, strict=True),
            key=lambda pair: -len(system.dependencies([pair[0]])),
        ):
            self._name(state)
        self._inputs += map(self._name, system.inputs)
        arguments = self._invert_sensors()
        for block in system.blocks:
            if isinstance(block, Assignment):
                self._assign(block.symbol, block.expression)
            else:
                self._add_block(block)
        for output in system.outputs:
            if output.name in arguments:
                self._assign(*arguments[output.name])
            elif output.symbol != output.expression:
                self._assign(output.symbol, output.expression)
            signal = arguments[output.name][0] if output.name in arguments else output.symbol
            self.sensors.setdefault(output.name, self._name(signal))
        rates = {x: self._quotient(r).top for x, r in zip(system.states, system.rates, strict=True)}
        for state, rate in (rates | dict.fromkeys(moving, Polynomial.of(0))).items():
            self._dynamics[self._name(state)] = Polynomial.of(Jet(self._name(state), 1)) - rate
        unknown_inputs = tuple(map(self._name, system.unknown_inputs))
        divisors = tuple(dict.fromkeys(d for d in self._divisors if d.degrees))
        return Problem(
            PolynomialSystem(self._dynamics, tuple(self._subsystems), unknown_inputs, divisors),
            tuple(self._inputs),
            tuple(dict.fromkeys(self.sensors.values())),
            tuple(self._assigned),
        )

    def _name(self, meaning: sp.Expr) -> str:
        if meaning not in self._names:
            prefix = CONSTANT_PREFIX if meaning.free_symbols <= self.constants else "v"
            self._names[meaning] = f"{prefix}{len(self._names):03}"
            self.meanings[self._names[meaning]] = meaning
        return self._names[meaning]

    def _invert_sensors(self) -> dict[str, tuple[sp.Expr, sp.Expr]]:
        """Return, for each sensor y = a + b f(g), the known signal that equals g, and g."""
        system, found = self.system, {}
        written = {system.expand(node): node for node in _functions_in(system)}
        for output in system.outputs:
            reading, inner = system.expand(output.expression), sp.Dummy()
            for function in sorted(reading.atoms(sp.log, sp.exp), key=sp.default_sort_key):
                node = written.get(function)
                if node is None or node in self._inverted or self._is_known(node):
                    continue
                parts = split_linear(reading.xreplace({function: inner}), inner)
                if parts and parts[0] != 0 and sp.Tuple(*parts).free_symbols <= self.constants:
                    self._inverted[node] = value = (output.symbol - parts[1]) / parts[0]
                    self._inputs.append(self._name(output.symbol))
                    found[output.name] = (_inverse(function, value), node.args[0])
                    break
        return found

    def _is_known(self, expression: sp.Basic) -> bool:
        return all(split_derivative(s)[0] in self._known for s in expression.free_symbols)

    def _assign(self, symbol: sp.Expr, expression: sp.Expr) -> None:
        if symbol in self.constants and not self.values:
            return
        if symbol in self.constants:
            self.values = self.values | {symbol: expression.xreplace(self.values)}
            return
        if (name := self._name(symbol)) in self._inputs:
            return
        value = self._quotient(expression)
        if symbol.is_Symbol and symbol not in self._known and self._is_known(expression):
            self._known[symbol] = self._in_signals(expression)
        self._assigned.append(name)
        equation = Polynomial.of(Jet(name)) * value.bottom - value.top
        self._subsystems.append(Subsystem((name,), (equation,)))

    def _in_signals(self, expression: sp.Expr) -> sp.Expr:
        bases = {s: split_derivative(s) for s in expression.free_symbols}
        return expression.xreplace(
            {s: time_derivative(self._known[b], self.constants, k) for s, (b, k) in bases.items()}
        )

    def _add_block(self, block: ImplicitBlock) -> None:
        """Gather the block, with the assignments and roots inside it, into one subsystem."""
        own = [*block.unknowns, *(a.symbol for a in block.assignments)]
        measured = {symbol: self._known.pop(symbol) for symbol in own if symbol in self._known}
        first, earlier = len(self._subsystems), set(self._dynamics)
        for assignment in block.assignments:
            self._assign(assignment.symbol, assignment.expression)
        residuals = [self._quotient(residual).top for residual in block.residuals]
        self._known |= measured
        inner, self._subsystems = self._subsystems[first:], self._subsystems[:first]
        equations = (*residuals, *(e for subsystem in inner for e in subsystem.equations))
        unknowns = [name for subsystem in inner for name in subsystem.unknowns]
        for unknown in block.unknowns:
            name = self._name(unknown)
            if not any(Jet(name) in equation.degrees for equation in equations):
                name = self._trade_places(unknown, sorted(self._dynamics.keys() - earlier))
            unknowns.append(name)
        self._subsystems.append(Subsystem(tuple(unknowns), equations))

    def _trade_places(self, unknown: sp.Symbol, functions: Iterable[str]) -> str:
        """Solve for the function that alone holds an unknown, such as 10**(-pH) for pH."""
        name = self._name(unknown)
        for function in functions:
            if Jet(name, 1) in self._dynamics[function].degrees:
                self._dynamics[name] = self._dynamics.pop(function)
                if unknown in self._known and self._is_known(self.meanings[function]):
                    self.meanings[function] = self._in_signals(self.meanings[function])
                    self.sensors[self._known[unknown].name] = function
                return function
        return name

    def _quotient(self, node: sp.Expr) -> Quotient:
        if node.is_Rational:
            return Quotient(int(node.p), int(node.q))
        if node in self._inverted:
            return self._quotient(self._inverted[node])
        if node.is_Symbol:
            if node in self.values:
                return self._quotient(self.values[node])
            base, order = split_derivative(node)
            is_signal = base in self.system.inputs or base in self.system.unknown_inputs
            return Quotient(Jet(self._name(base), order) if is_signal else Jet(self._name(node)))
        if node.is_Add:
            return total(map(self._quotient, node.args))
        if node.is_Mul:
            return reduce(Quotient.__mul__, map(self._quotient, node.args))
        if node.is_Pow and node.exp.is_Integer:
            return self._power(self._quotient(node.base), int(node.exp), node)
        if node.is_Pow and node.exp.is_Rational and node.exp.p != 1 and node.exp.q <= _HIGHEST_ROOT:
            root = sp.Pow(node.base, sp.Rational(1, node.exp.q), evaluate=False)
            return self._power(self._quotient(root), int(node.exp.p), node)
        if self._is_known(node):
            name = self._name(self._in_signals(node).xreplace(self.values))
            if not Jet(name).is_constant and name not in self._inputs:
                self._inputs.append(name)
            return Quotient(Jet(name))
        if isinstance(node, SWITCHES):
            return self._quotient(self._unswitched(node))
        if node not in self._names:
            self._introduce(node)
        return Quotient(Jet(self._name(node)))

    def _power(self, base: Quotient, power: int, node: sp.Expr) -> Quotient:
        if power < 0:
            if not base:
                raise InputError(f"The model divides by zero in {node}.")
            self._divisors.append(base.top)
        return base**power

    def _unswitched(self, switch: sp.Expr) -> sp.Expr:
        """Weigh the pieces by known signals where the conditions are known, or choose a branch."""
        if not (
            isinstance(switch, sp.Piecewise) and all(self._is_known(c) for _, c in switch.args)
        ):
            return self.branches.choose(switch)
        conditions = [condition for _, condition in switch.args]
        *pieces, (last, _) = switch.args
        return last + sp.Add(
            *(
                (value - last) * sp.Piecewise(*((int(i == j), c) for j, c in enumerate(conditions)))
                for i, (value, _) in enumerate(pieces)
            )
        )

    def _introduce(self, node: sp.Expr) -> None:
        """Give a function of hidden variables a variable and an equation of its own."""
        name = self._name(node)
        own = Quotient(Jet(name))
        if node.is_Pow and node.exp.is_Rational and node.exp.q <= _HIGHEST_ROOT:
            equation = (own ** int(node.exp.q) - self._quotient(node.base)).top
            self._subsystems.append(Subsystem((name,), (equation,)))
            return
        self._depth += 1
        if self._depth > _DEEPEST_NESTING or not (node.is_Pow or node.is_Function):
            raise InputError(
                f"Elimination cannot handle {node}. It takes rational functions, roots, powers, "
                "exp, log and trigonometric functions."
            )
        arguments = [self._quotient(argument) for argument in node.args]
        rate = total(
            self._quotient(_slope(node, index)) * argument.derivative
            for index, argument in enumerate(arguments)
            if argument.signals
        )
        self._dynamics[name] = (own.derivative - rate).top
        self._depth -= 1


def _slope(node: sp.Expr, index: int) -> sp.Expr:
    if node.is_Pow:
        # Unevaluated, because sympy would merge x**a / x into a new power.
        factor = sp.log(node.base) if index else node.exp / node.base
        return sp.Mul(node, factor, evaluate=False)
    x = sp.Dummy(real=True)
    function = node.func(*node.args[:index], x, *node.args[index + 1 :])
    return differentiate(function, x).xreplace({x: node.args[index]})


def _functions_in(system: System) -> set[sp.Expr]:
    expressions = [a.expression for a in system.blocks if isinstance(a, Assignment)]
    expressions += [output.expression for output in system.outputs]
    return {node for expression in expressions for node in expression.atoms(sp.log, sp.exp)}


def _inverse(function: sp.Expr, value: sp.Expr) -> sp.Expr:
    if isinstance(function, sp.exp):
        return sp.log(value)
    bases = [factor for factor in sp.Mul.make_args(value) if isinstance(factor, sp.log)]
    return bases[0].args[0] ** (value / bases[0]) if bases else sp.exp(value)
