"""How likely a random point is to be special, by the lemma of Schwartz and Zippel."""

from math import prod

from .series_field import CIRCLE_COFACTOR
from .series_tape import ANCHORED, Tape


def chance_of_special_point(tape: Tape, prime: int, *, order: int, rank: int, tests: int) -> float:
    """Bound the chance that any of so many minors vanishes by accident.

    Over one denominator the model has some degree d. The gradient of a derivative of order k then
    has a numerator of degree at most 2 (k + 1) d, and a minor at most ``rank`` times that.
    """
    degree, sheets = _degrees(tape)
    has_angles = any(node.op == "cos" for node in tape.nodes)
    choices = prime // (CIRCLE_COFACTOR if has_angles else 2)
    return min(tests * rank * 2 * (order + 1) * degree * sheets, choices) / choices


def _degrees(tape: Tape) -> tuple[int, int]:
    """Return a bound of the degree, and of the number of branches of roots and implicit blocks."""
    tops: list[int] = []
    # Each denominator is a product of powers of the numerators of earlier nodes.
    bottoms: list[dict[int, int]] = []
    sheets = 1

    def size(bottom: dict[int, int]) -> int:
        return sum(tops[factor] * power for factor, power in bottom.items())

    for op, args, data in tape.nodes:
        bottom: dict[int, int] = {}
        if op == "inverse":
            top, bottom = size(bottoms[args[0]]), {args[0]: 1}
        elif op in ("add", "mul"):
            for factor, power in (pair for a in args for pair in bottoms[a].items()):
                earlier = bottom.get(factor, 0)
                bottom[factor] = earlier + power if op == "mul" else max(earlier, power)
            excess = [tops[a] - size(bottoms[a]) for a in args]
            top = size(bottom) + (sum(excess) if op == "mul" else max(excess))
        else:
            top = int(op != "constant" and (op not in ANCHORED or tops[args[0]] > 0))
            sheets *= min(data.denominator, 100) if op == "root" and top else 1
        tops.append(top)
        bottoms.append(bottom)
    common: dict[int, int] = {}
    for factor, power in (pair for bottom in bottoms for pair in bottom.items()):
        common[factor] = max(common.get(factor, 0), power)
    # The slopes of functions and of implicit unknowns bring divisors of their own.
    residuals = [tops[residual] for loop in tape.loops for residual in loop.residuals]
    arguments = [tops[node.args[0]] for node in tape.nodes if node.op in ANCHORED]
    degree = max(tops, default=0) + size(common) + sum(residuals) + sum(arguments)
    return max(degree, 1), sheets * prod(residuals)
