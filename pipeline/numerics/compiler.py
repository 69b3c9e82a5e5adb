"""The one place that calls numba's compiler.

Left alone, numba optimises every function that it meets and makes machine code of it, down to its
own `min` and `np.empty`, and then does both again inside each caller. Here only the functions that
Python calls get that far, each with all its subroutines, once.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from types import CodeType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import base, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing import Context

from pipeline.numerics import primitives
from pipeline.numerics.code_cache import ForgivingCache

_PASSES = {
    *("translate_bytecode", "fixup_args", "generic_rewrites"),
    *("nopython_type_inference", "native_lowering", "nopython_backend"),
}
_FOR_CLOSURES = {"ir_processing", "inline_closure_likes"}
_FOR_REFERENCES = {"ir_legalization"}  # It marks where each variable is let go.
_WRAPPER = "_ZN7cpython"  # How the symbols that Python calls begin.
_NUMBAS_ENVIRONMENT = "_ZN08NumbaEnv5numba"


class _Pipeline(Compiler):  # type: ignore[misc]
    """Only the passes that plain loops need. A name has one type, wide enough for all it holds."""

    def define_pipelines(self) -> Any:
        (manager,) = super().define_pipelines()
        needed = _PASSES | _FOR_REFERENCES if self.state.flags.nrt else _PASSES
        if any(type(each) is CodeType for each in self.state.func_id.code.co_consts):
            needed = needed | _FOR_CLOSURES
        manager.passes = [step for step in manager.passes if step[0].name() in needed]
        manager.finalize()
        return [manager]


_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Pipeline}


def entry_point(function: Callable[..., Any], nogil: bool, **options: bool) -> Callable[..., Any]:
    """The function as Python calls it."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher: Any = numba.njit(nogil=nogil, **_OPTIONS, **options)(function)
    dispatcher._cache = ForgivingCache(function)
    load_or_translate, translate = dispatcher.compile, dispatcher._compiler.compile

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock, dispatcher._cache.turn():
            return load_or_translate(signature)

    def translate_once(*signature: Any) -> Any:
        with global_compiler_lock, _no_collection(), _economising(dispatcher):
            return translate(*signature)

    dispatcher.compile, dispatcher._compiler.compile = in_turn, translate_once
    return dispatcher  # type: ignore[no-any-return]


def subroutine(function: Callable[..., Any], **options: bool) -> Any:
    """The function as compiled code calls it."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)


def type_of_primitive(name: str) -> Any:
    typing = cpu_target.typing_context
    typing.refresh()
    return typing.resolve_value_type(getattr(primitives, name))


class _Library(JITCodeLibrary):  # type: ignore[misc]
    """Stays as LLVM's intermediate code, for its callers to link, unless Python can call it."""

    _is_delicate = False

    def _is_entry_point(self) -> bool:
        return any(function.name.startswith(_WRAPPER) for function in self._final_module.functions)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        self._is_delicate |= any(map(_is_delicate, module.functions))

    def _optimize_final_module(self) -> None:
        if self._is_entry_point():
            with _shadowing(self._codegen, _pass_builder=self._without_unrolling):
                self._optimize_entry_point()
        elif self._is_delicate:
            super()._optimize_final_module()

    def _optimize_entry_point(self) -> None:
        # Let the unused ones go. Loading each would import the part of numba that it came from.
        for variable in self._final_module.global_variables:
            if variable.name.startswith(_NUMBAS_ENVIRONMENT) and not variable.is_declaration:
                variable.linkage = "linkonce_any"
        if self._is_delicate:
            super()._optimize_final_module()
        else:  # The first of numba's two rounds only helps to prune references.
            manager, builder = self._codegen._module_pass_manager()
            manager.run(self._final_module, builder)

    def _without_unrolling(self, opt: int = 3, loop_vectorize: bool = True, **_: bool) -> Any:
        """Copies of a loop's body take a third of LLVM's time, and make no kernel here faster."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=opt)
        tuning.loop_vectorization, tuning.slp_vectorization = loop_vectorize, False
        tuning.loop_unrolling = tuning.loop_interleaving = False
        return llvm.create_pass_builder(self._codegen._tm, tuning)

    def _finalize_final_module(self) -> None:
        if self._is_entry_point():
            super()._finalize_final_module()
        else:
            self._finalized = True


def _is_delicate(function: Any) -> bool:
    """Whether a module with this function must be optimised before it meets its callers' loops.

    Else needless counting of references stays in them, or what is inlined stops their vectorising.
    """
    if function.is_declaration:
        return bool(function.name == "NRT_incref")
    return b"alwaysinline" in b" ".join(function.attributes)


@contextmanager
def _economising(dispatcher: Any) -> Iterator[None]:
    """Change how numba works, while its lock keeps everybody else's functions out."""
    load_numba()  # First, because numba's own runtime does need its machine code.
    from numba.np import arrayobj

    from pipeline.numerics.array_fields import in_place, on_stack

    target, typing = dispatcher.targetctx, dispatcher.typingctx
    codegen = target.codegen()
    set_environment = codegen.set_env

    def set_if_built(name: str, environment: Any) -> None:
        if codegen._engine.get_global_value_address(name):
            set_environment(name, environment)

    with (
        _shadowing(codegen, _library_class=_Library, set_env=set_if_built),
        _shadowing(typing, resolve_function_type=partial(_resolve_call, typing)),
        _shadowing(target, create_cfunc_wrapper=lambda *_: None, get_abi_sizeof=_size_of),
        _shadowing(types.BaseFunction, get_call_type=_call_type),
        _shadowing(base, _has_loc=_has_loc),
        _shadowing(base.BaseContext, make_array=staticmethod(on_stack)),  # Its callers may write.
        _shadowing(arrayobj, make_array=in_place),
        _shadowing(llvm.ffi.lib._lock, _cblist=[]),  # They only time the calls.
    ):
        yield


def _remembered(resolve: Callable[..., Any]) -> Callable[..., Any]:
    """numba would try all its overloads at each `+` and `min`, and again to write their code."""
    signatures: dict[Any, Any] = {}

    def resolve_once(owner: Any, other: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(kind, types.Type) for kind in arguments):
            return resolve(owner, other, arguments, keywords)
        if isinstance(other, types.Dispatcher):  # Or each constant would get its own copy.
            arguments = tuple(map(types.misc.unliteral, arguments))
        key = owner, other, tuple(arguments)
        if signatures.get(key) is None:
            signatures[key] = resolve(owner, other, arguments, keywords)
        return signatures[key]

    return resolve_once


# Questions that numba asks again and again.
_resolve_call = _remembered(Context.resolve_function_type)
_call_type = _remembered(types.BaseFunction.get_call_type)
_has_loc, _size_of = cache(base._has_loc), cache(cpu_target.target_context.get_abi_sizeof)


@cache
def load_numba() -> None:
    """All that it can compile. Unaided, it would import SciPy's BLAS just to see it is there."""
    from numba.np import linalg

    with _shadowing(linalg, ensure_blas=lambda: None):
        from numba.np import arraymath  # noqa: F401
    cpu_target.target_context.refresh()


@contextmanager
def _shadowing(instance: object, **attributes: object) -> Iterator[None]:
    before = {name: value for name, value in vars(instance).items() if name in attributes}
    for name, value in attributes.items():
        setattr(instance, name, value)
    try:
        yield
    finally:
        for name in attributes:
            if name in before:
                setattr(instance, name, before[name])
            else:
                delattr(instance, name)


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of small objects, and searching them for cycles is slow."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
