"""What compiled code needs and cannot say in Python, written as LLVM's intermediate code."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic  # type: ignore[untyped-decorator]
def borrowed(typing: Any, arrays: Any) -> Any:
    """See `compiled.borrowed`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (fields,) = arguments
        for place, kind in enumerate(arrays):
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(
                    context, builder, builder.extract_value(fields, place)
                )
                array.meminfo = array.meminfo.type(None)
                fields = builder.insert_value(fields, array._getvalue(), place)
        return fields

    return arrays(arrays), build


@intrinsic  # type: ignore[untyped-decorator]
def pack_blocks(typing: Any, source: Any, flags: Any, wanted: Any, target: Any) -> Any:
    """`parting.pack` on whole vectors: how many entries it got through, and how many it copied.

    Without AVX-512 it gets through none, since LLVM's stand-in is slower than a plain loop.
    """
    if source.dtype != target.dtype or {source.layout, flags.layout, target.layout} != {"C"}:
        return None
    bits = source.dtype.bitwidth
    lanes = 512 // bits

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sources, marks, targets = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1, 3)
        )
        size = marks.nitems.type
        block, mask = ir.VectorType(ir.IntType(bits), lanes), ir.VectorType(ir.IntType(1), lanes)
        done, count = size(0), cgutils.alloca_once_value(builder, size(0))

        def vector_at(array: Any, place: Any, kind: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [place]), kind.as_pointer())

        if "+avx512f" in context.codegen().magic_tuple()[2]:
            compress = cgutils.get_or_insert_function(
                builder.module,
                ir.FunctionType(block, [block, mask, block]),
                f"llvm.experimental.vector.compress.v{lanes}i{bits}",
            )
            whole, chars = ir.IntType(lanes), ir.VectorType(ir.IntType(8), lanes)
            flip = builder.sext(builder.not_(arguments[2]), whole)
            done = builder.and_(marks.nitems, size(-lanes))
            with cgutils.for_range_slice(builder, size(0), done, size(lanes)) as (place, _):
                marked = builder.load(vector_at(marks, place, chars), align=1)
                chosen = builder.icmp_unsigned("!=", marked, chars(None))
                chosen = builder.xor(builder.bitcast(chosen, whole), flip)
                entries = builder.load(vector_at(sources, place, block), align=1)
                packed = builder.call(
                    compress, [entries, builder.bitcast(chosen, mask), block(None)]
                )
                so_far = builder.load(count)
                builder.store(packed, vector_at(targets, so_far, block), align=1)
                builder.store(builder.add(so_far, builder.ctpop(builder.zext(chosen, size))), count)
        return context.make_tuple(builder, signature.return_type, [done, builder.load(count)])

    return types.UniTuple(types.intp, 2)(source, flags, types.boolean, target), build
