"""A random point of a model modulo a prime: one at which its roots exist and its equations hold.

Newton's method cannot find a first root in a finite field. So an implicit block is solved by
algebra, for whichever of its quantities is easiest: a pH is drawn at random, say, and the charge
balance is solved for the cations. Either way the point is a generic one of the same variety.
"""

import random
from collections.abc import Iterator, Sequence

from flint import nmod_mpoly, nmod_mpoly_ctx, nmod_poly

from .series_field import Series, rational_power, residue
from .series_identities import Exponentials
from .series_operations import Anchor, arithmetic, continued
from .series_tape import ANCHORED, Loop, Tape

_TRIES_PER_OBSTACLE = 60
# A root of zero is mostly a spurious branch, such as wash-out, so it is a late resort.
_TRIES_WITHOUT_ZERO = 30
_LARGEST_POLYNOMIAL = 2000


class Obstacle(Exception):
    """A node that has no value at this point, or a loop whose residuals do not vanish."""

    def __init__(self, position: int, loop: Loop | None = None) -> None:
        self.position, self.loop = position, loop
        # Whether other values were tried. If not, only another prime can help.
        self.searched = False


class Point:
    """``draws`` holds the value of each leaf, and ``anchors`` that of each function."""

    def __init__(self, tape: Tape, prime: int, generator: random.Random) -> None:
        self.tape, self.prime, self._random = tape, prime, generator
        self.draws: dict[int, int] = {}
        self.anchors: dict[int, Anchor] = {}
        # The anchors that no identity fixed, and the angles that a loop was solved for.
        self._independent: set[int] = set()
        self._rotations: dict[int, Anchor] = {}
        self._seed = generator.getrandbits(64)
        self._values: list[Series] = []
        tries: dict[int, int] = {}
        while True:
            try:
                self.evaluate()
                return
            except Obstacle as obstacle:
                tries[obstacle.position] = count = tries.get(obstacle.position, 0) + 1
                obstacle.searched = count > 1
                if count > _TRIES_PER_OBSTACLE * len(tries) or not self._mend(obstacle, count):
                    raise

    def evaluate(self, stop: int | None = None) -> None:
        """Evaluate the tape along a random curve through the point, and fix the anchors."""
        nodes, prime = self.tape.nodes[:stop], self.prime
        functions = sum(node.op in ANCHORED and node.op != "root" for node in nodes)
        terms = functions + 3 if functions else 1
        curve = random.Random(self._seed)
        groups = [Exponentials(prime, self._seed, circle=c) for c in (False, True) if functions]
        loops = {loop.nodes.stop - 1: loop for loop in self.tape.loops}
        values = self._values
        values.clear()
        self._independent.clear()
        for position, node in enumerate(nodes):
            if node.op == "constant":
                value = nmod_poly([residue(node.data, prime)], prime)
            elif node.op in ("leaf", "derivative"):
                moves = node.op == "derivative" or not node.data.is_number
                rest = [curve.randrange(prime) for _ in range(terms - 1 if moves else 0)]
                value = nmod_poly([self.draw(position), *rest], prime)
            elif node.op in ANCHORED:
                self.anchors[position] = self._anchor(position, groups, terms)
                value = continued(node, self.anchors[position], values, terms)
            else:
                try:
                    value = arithmetic(node, values, terms)
                except ZeroDivisionError:
                    raise Obstacle(position) from None
            values.append(value)
            if position in loops and any(values[r][0] != 0 for r in loops[position].residuals):
                raise Obstacle(position, loops[position])

    def draw(self, position: int) -> int:
        if position not in self.draws:
            # A square, because what stands under a root is most often a plain variable.
            self.draws[position] = pow(self._random.randrange(1, self.prime), 2, self.prime)
        return self.draws[position]

    def _anchor(self, position: int, groups: Sequence[Exponentials], terms: int) -> Anchor:
        node = self.tape.nodes[position]
        argument = self._values[node.args[0]]
        first, draw = int(argument[0]), self.draw(position)
        anchor: Anchor | None = None
        fresh = (draw, 0)
        if node.op == "root":
            root = rational_power(first, node.data, self.prime)
            anchor = None if root is None else (root, 0)
        elif node.op == "exp":
            anchor = groups[0].exponential(argument, fresh)
        elif node.op == "cos":
            fresh = self._rotations.get(position) or groups[1].element(draw)
            anchor = groups[1].exponential(argument, fresh)
        elif node.op == "sin":
            anchor = self.anchors[position - 1]
        elif node.op == "primitive":
            # An odd function, with one random value for each argument.
            size = min(first, self.prime - first)
            ratio = random.Random(self._seed + size).randrange(self.prime)
            anchor = (first * ratio % self.prime, 0)
        elif first or node.op == "angle":
            is_angle = node.op == "angle"
            element = (first, int(self._values[node.args[1]][0]) if is_angle else 0)
            change = continued(node, (0, 0), self._values, terms)
            anchor = (groups[is_angle].logarithm(change, element, draw), 0)
        if anchor is None:
            raise Obstacle(position)
        if anchor == fresh:
            self._independent.add(position)
        return anchor

    def _ancestors(self, positions: Sequence[int], *, across_loops: bool = False) -> list[int]:
        """Return the nodes that these depend on, themselves included, latest first."""
        tied = {z: loop.residuals for loop in self.tape.loops for z in loop.unknowns}
        found, waiting = set(), list(positions)
        while waiting:
            if (position := waiting.pop()) not in found:
                found.add(position)
                node = self.tape.nodes[position]
                waiting += (position - 1,) if node.op == "sin" else node.args
                waiting += tied.get(position, ()) if across_loops else ()
        return sorted(found, reverse=True)

    def _mend(self, obstacle: Obstacle, count: int) -> bool:
        """Solve a loop, or else draw again one value that the obstacle depends on."""
        loop = obstacle.loop
        blocked = loop.residuals if loop else self.tape.nodes[obstacle.position].args
        free = [p for p in self._ancestors(blocked, across_loops=True) if self._is_free(p)]
        if loop and self._solve(loop, count):
            return True
        if not any(self.tape.nodes[p].op == "leaf" for p in free):
            return False
        # The latest leaves are the least likely to undo what was mended before.
        index = int(self._random.expovariate(1 / count)) % len(free)
        self.draws[free[index]] = self._random.randrange(1, self.prime)
        self._rotations.pop(free[index], None)
        return True

    def _is_free(self, position: int) -> bool:
        node = self.tape.nodes[position]
        if node.op == "leaf":
            return not node.data.is_number
        return node.op != "angle" and position in self._independent

    def _unknowns_for(self, loop: Loop, count: int) -> list[int]:
        """Pick a free value for each residual, preferring those that disturb nothing else."""
        nodes, loops = self.tape.nodes, self.tape.loops
        functions = [node for node in nodes[: loop.nodes.stop] if node.op in ANCHORED]
        inside = set(self._ancestors([a for node in functions for a in node.args]))
        earlier = [r for other in loops[: loops.index(loop)] for r in other.residuals]
        settled = set(self._ancestors(earlier))
        reach = [set(filter(self._is_free, self._ancestors([r]))) for r in loop.residuals]

        def cost(position: int) -> float:
            trouble = 3 * (position in inside) + 2 * (position in settled)
            shared = sum(position in free for free in reach)
            chance = self._random.random() * count / 2
            return trouble + shared + (nodes[position].op != "leaf") + chance

        chosen: list[int] = []
        for free in sorted(reach, key=len):
            if options := sorted(free.difference(chosen)):
                chosen.append(min(options, key=cost))
        return chosen + [position + 1 for position in chosen if nodes[position].op == "cos"]

    def _solve(self, loop: Loop, count: int) -> bool:
        chosen = self._unknowns_for(loop, count)
        equations, divisors = self._equations(loop, chosen)
        for solution in _solutions(equations, self.prime) if chosen else ():
            values = [solution.get(index, 0) for index in range(equations[0].context().nvars())]
            wanted = count > _TRIES_WITHOUT_ZERO or all(values)
            if wanted and all(divisor(*values) != 0 for divisor in divisors):
                found = dict(zip(chosen, values, strict=False))
                self.draws.update(found)
                cosines = (p for p in found if self.tape.nodes[p].op == "cos")
                self._rotations.update({p: (found[p], found[p + 1]) for p in cosines})
                # A root may have come out on another branch, or an identity may have been broken.
                return self._holds(loop)
        return False

    def _holds(self, loop: Loop) -> bool:
        try:
            self.evaluate()
        except Obstacle as obstacle:
            return obstacle.position >= loop.nodes.stop
        return True

    def _equations(
        self, loop: Loop, chosen: list[int]
    ) -> tuple[list[nmod_mpoly], list[nmod_mpoly]]:
        """Return the residuals as polynomials in the chosen values, and their denominators.

        A root that moves with them is one more unknown. Other functions keep their values,
        which are algebraically independent of their arguments.
        """
        nodes, order = self.tape.nodes, self._ancestors(loop.residuals)[::-1]
        moving = set(chosen)
        for position in order:
            op, args, _ = nodes[position]
            if op in ("add", "mul", "inverse", "root") and not moving.isdisjoint(args):
                moving.add(position)
        unknowns = chosen + [p for p in order if p in moving and nodes[p].op == "root"]
        ring = nmod_mpoly_ctx.get(("v", max(len(unknowns), 1)), modulus=self.prime)
        one, equations = ring.constant(1), []
        forms = {p: (v, one) for p, v in zip(unknowns, ring.gens(), strict=False)}
        for position in order:
            op, args, data = nodes[position]
            if op == "cos" and position in chosen:
                equations.append(forms[position][0] ** 2 + forms[position + 1][0] ** 2 - 1)
            if position not in moving:
                forms[position] = (ring.constant(int(self._values[position][0])), one)
            elif op == "root":
                if max(abs(data.numerator), data.denominator) > 12:
                    return [one], []
                top, bottom = forms[args[0]][:: 1 if data > 0 else -1]
                power = abs(data.numerator)
                equations.append(
                    forms[position][0] ** data.denominator * bottom**power - top**power
                )
            elif position not in chosen:
                forms[position] = _combined(op, [forms[a] for a in args])
                if max(map(len, forms[position])) > _LARGEST_POLYNOMIAL:
                    return [one], []
        return equations + [forms[r][0] for r in loop.residuals], [f[1] for f in forms.values()]


Ratio = tuple[nmod_mpoly, nmod_mpoly]


def _combined(op: str, parts: list[Ratio]) -> Ratio:
    top, bottom = parts[0]
    if op == "inverse":
        return bottom, top
    for a, b in parts[1:]:
        top, bottom = (top * a if op == "mul" else top * b + a * bottom), bottom * b
        common = top.gcd(bottom)
        top, bottom = top / common, bottom / common
    return top, bottom


def _solutions(equations: list[nmod_mpoly], prime: int) -> Iterator[dict[int, int]]:
    """Yield common zeros by the variable's index: resultants down, and roots back up."""
    if not equations:
        yield {}
        return
    if any(e.is_constant() or len(e) > _LARGEST_POLYNOMIAL for e in equations):
        return
    _, _, row, variable = min(
        (degree, len(equation), row, variable)
        for row, equation in enumerate(equations)
        for variable, degree in enumerate(equation.degrees())
        if degree > 0
    )
    pivot = equations[row]
    rest = [
        other.resultant(pivot, variable) if other.degrees()[variable] > 0 else other
        for index, other in enumerate(equations)
        if index != row
    ]
    for partial in _solutions(rest, prime):
        common = nmod_poly([], prime)
        for equation in equations:
            single = equation.subs(partial) if partial else equation
            if sum(degree > 0 for degree in single.degrees()) > (single.degrees()[variable] > 0):
                return
            coefficients = {int(powers[variable]): int(c) for powers, c in single.terms()}
            dense = [coefficients.get(k, 0) for k in range(max(coefficients, default=0) + 1)]
            common = common.gcd(nmod_poly(dense, prime))
        for root, _ in common.roots() if common.degree() > 0 else ():
            yield partial | {variable: int(root)}
