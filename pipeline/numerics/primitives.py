"""What compiled code needs and cannot say in Python, written as LLVM's intermediate code."""

from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_BLOCK = 16  # Flags that are read at once.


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
def floats_at(typing: Any, address: Any) -> Any:
    """See `compiled.floats_at`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], ir.FloatType().as_pointer())

    return types.CPointer(types.float32)(address), build


@intrinsic  # type: ignore[untyped-decorator]
def overlap_passes(typing: Any) -> Any:
    """See `compiled.overlap_passes`."""

    def build(context: Any, builder: Any, *_: Any) -> Any:
        # Unasked, LLVM fills only half of each register on Intel's processors.
        wide = {"vectorize.width": 8} if "+avx512f" in _features(context) else {}
        return _hint({"interleave.count": 4} | wide, context, builder)

    return types.none(), build


@intrinsic  # type: ignore[untyped-decorator]
def unroll_passes(typing: Any) -> Any:
    """See `compiled.unroll_passes`."""
    return types.none(), partial(_hint, {"unroll.count": 4})


def _features(context: Any) -> str:
    return str(context.codegen().magic_tuple()[2])


def _hint(hints: dict[str, int], context: Any, builder: Any, *_: Any) -> Any:
    """Mark the next jump, which closes the loop."""
    module = builder.module
    loop = ir.MDValue(module, [], str(len(module.metadata)))
    marks = ([f"llvm.loop.{name}", ir.IntType(32)(count)] for name, count in hints.items())
    loop.operands = loop, *map(module.add_metadata, marks)

    def marked_branch(target: Any) -> Any:
        del builder.branch
        jump = builder.branch(target)
        jump.set_metadata("llvm.loop", loop)
        return jump

    builder.branch = marked_branch
    return context.get_dummy_value()


@intrinsic  # type: ignore[untyped-decorator]
def pack_blocks(typing: Any, source: Any, flags: Any, wanted: Any, target: Any) -> Any:
    """`parting.pack` on whole blocks: how many entries it got through, and how many it copied."""
    if source.dtype != target.dtype or {source.layout, flags.layout, target.layout} != {"C"}:
        return None
    if source.dtype.bitwidth not in (32, 64):  # A vector of narrower ones would outrun a block.
        return None

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sources, marks, targets = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 1, 3)
        )
        bits, size = source.dtype.bitwidth, marks.nitems.type
        lanes, squeeze = _widest_way(_features(context), bits)
        vector = ir.VectorType(ir.IntType(bits), lanes)
        whole, chars = ir.IntType(_BLOCK), ir.VectorType(ir.IntType(8), _BLOCK)

        def vector_at(array: Any, place: Any, kind: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [place]), kind.as_pointer())

        flip = builder.sext(builder.not_(arguments[2]), whole)
        done = builder.and_(marks.nitems, size(-_BLOCK))
        count = cgutils.alloca_once_value(builder, size(0))
        with cgutils.for_range_slice(builder, size(0), done, size(_BLOCK)) as (block, _):
            marked = builder.load(vector_at(marks, block, chars), align=1)
            chosen = builder.icmp_unsigned("!=", marked, chars(None))
            chosen = builder.xor(builder.bitcast(chosen, whole), flip)
            for start in range(0, _BLOCK, lanes):
                mask = builder.trunc(builder.lshr(chosen, whole(start)), ir.IntType(lanes))
                place, so_far = builder.add(block, size(start)), builder.load(count)
                entries = builder.load(vector_at(sources, place, vector), align=1)
                packed = squeeze(builder, entries, mask)
                builder.store(packed, vector_at(targets, so_far, vector), align=1)
                builder.store(builder.add(so_far, builder.ctpop(builder.zext(mask, size))), count)
        return context.make_tuple(builder, signature.return_type, [done, builder.load(count)])

    return types.UniTuple(types.intp, 2)(source, flags, types.boolean, target), build


def _widest_way(features: str, bits: int) -> tuple[int, Callable[[Any, Any, Any], Any]]:
    """How many entries this processor can pack at once, and how."""
    if "+avx512f" in features:
        return 512 // bits, _compress
    if "+avx2" in features:
        return 256 // bits, _permute
    return 1, lambda builder, entry, mask: entry  # LLVM's stand-in for `_compress` is slower.


def _compress(builder: Any, entries: Any, mask: Any) -> Any:
    """Move the entries whose bits are set to the front, by AVX-512's instruction for it."""
    block = entries.type
    bits = builder.bitcast(mask, ir.VectorType(ir.IntType(1), block.count))
    name = f"llvm.experimental.vector.compress.v{block.count}{block.element}"
    return _call(builder, name, entries, bits, block(None))


def _permute(builder: Any, entries: Any, mask: Any) -> Any:
    """The same by AVX2, which shuffles eight words. A table has the shuffle for each mask."""
    words, lanes = ir.VectorType(ir.IntType(32), 8), entries.type.count
    shuffles = [
        words(sorted(range(8), key=lambda word: ~each >> word * lanes // 8 & 1))
        for each in range(2**lanes)
    ]
    contents = ir.ArrayType(words, len(shuffles))(shuffles)
    table = cgutils.global_constant(builder, "shuffles", contents)
    row = builder.gep(table, [cgutils.intp_t(0), builder.zext(mask, cgutils.intp_t)])
    moved = _call(
        builder, "llvm.x86.avx2.permd", builder.bitcast(entries, words), builder.load(row)
    )
    return builder.bitcast(moved, entries.type)


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    """One of LLVM's own functions, which returns the type of its first argument."""
    kind = ir.FunctionType(arguments[0].type, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
