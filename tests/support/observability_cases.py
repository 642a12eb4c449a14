"""Models from the benchmark cases, whose equations are text."""

import ast
import operator

import sympy as sp

from symobs import Model, der

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


def _expression(node, model):
    if isinstance(node, ast.BinOp):
        sides = (_expression(side, model) for side in (node.left, node.right))
        return _OPERATORS[type(node.op)](*sides)
    if isinstance(node, ast.UnaryOp):
        return -_expression(node.operand, model)
    return model[node.id] if isinstance(node, ast.Name) else sp.Integer(node.value)


def model_of(case):
    model = Model(case["name"])
    for name in case["states"]:
        model.variable(name)
    for name in case["parameters"]:
        model.parameter(name, known=False)
    for name in case["inputs"]:
        model.input(name)
    for name in case["unknown_inputs"]:
        model.unknown_input(name)
    for name, text in case["odes"].items():
        model.equation(der(model[name]), _expression(ast.parse(text, mode="eval").body, model))
    for name, text in case["outputs"].items():
        model.output(name, _expression(ast.parse(text, mode="eval").body, model))
    return model
