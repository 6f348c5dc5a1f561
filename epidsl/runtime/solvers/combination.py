"""Weighted sums of stages, unrolled from a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def weighted_sums(table: Sequence[Mapping[int, float]], *, from_base: bool) -> Any:
    """Make `combine(k, h, stages, base, target)`: `target = [base +] h Σ table[k][j] stages[j]`.

    Each row becomes one loop over the states with its weights as constants, which is as fast as
    writing the method out by hand.
    """

    def define_row(module: Any, weights: Mapping[int, float]) -> Any:
        real, size = ir.DoubleType(), ir.IntType(64)
        pointer = real.as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [size, real, pointer, pointer, pointer])
        function = ir.Function(module, kind, module.get_unique_name("weighted_sum"))
        function.linkage = "internal"
        count, h, stages, base, target = function.args
        target.add_attribute("noalias")
        builder = ir.IRBuilder(function.append_basic_block())
        with cgutils.for_range(builder, count) as loop:
            total = None
            for stage, weight in weights.items():
                position = builder.add(builder.mul(count, size(stage)), loop.index)
                term = builder.fmul(real(weight), builder.load(builder.gep(stages, [position])))
                total = term if total is None else builder.fadd(total, term)
            total = builder.fmul(h, total)
            if from_base:
                total = builder.fadd(builder.load(builder.gep(base, [loop.index])), total)
            builder.store(total, builder.gep(target, [loop.index]))
        builder.ret_void()
        return function

    @intrinsic
    def combine(_: Any, k: Any, h: Any, stages: Any, base: Any, target: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arrays = [
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args[2:], values[2:], strict=True)
            ]
            arguments = [arrays[-1].nitems, values[1], *(array.data for array in arrays)]
            done = builder.append_basic_block()
            switch = builder.switch(values[0], done)
            for number, weights in enumerate(table):
                if weights:
                    case = builder.append_basic_block()
                    switch.add_case(number, case)
                    builder.position_at_end(case)
                    builder.call(define_row(builder.module, weights), arguments)
                    builder.branch(done)
            builder.position_at_end(done)
            return context.get_dummy_value()

        return types.none(types.int64, types.float64, stages, base, target), emit

    return combine
