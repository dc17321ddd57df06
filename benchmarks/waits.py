"""Counts the operations of a lowered program at which an accelerator may have to wait."""

import collections
import re
from collections.abc import Iterator
from typing import Any

import jax


def waits_in_loops(lowered: jax.stages.Lowered) -> collections.Counter[str]:
    """The "conditional", "svd" and "qr" operations inside any loop, with a function's counted at each call."""
    module: Any = lowered.compiler_ir()
    functions = {function.name.value: function for function in module.body if hasattr(function, "entry_block")}

    def within(outer: Any, is_in_loop: bool) -> Iterator[str]:
        for inner in (x.operation for region in outer.regions for block in region for x in block):
            if inner.name == "func.call":
                callee = inner.attributes["callee"].value
                if decomposition := re.fullmatch(r"(svd|qr)(_\d+)?", callee):
                    yield from [decomposition[1]] * is_in_loop
                else:
                    yield from within(functions[callee], is_in_loop)
            if inner.name in ("stablehlo.case", "stablehlo.if") and is_in_loop and _is_open(inner):
                yield "conditional"
            yield from within(inner, is_in_loop or inner.name == "stablehlo.while")

    return collections.Counter(within(functions["main"], False))


def _is_open(conditional: Any) -> bool:
    """A choice of platform leaves a conditional with a constant index or one branch, which the compiler removes."""
    source = conditional.operands[0].owner
    if getattr(source, "name", None) == "stablehlo.convert":
        source = source.operands[0].owner
    return len(conditional.regions) > 1 and getattr(source, "name", None) != "stablehlo.constant"
