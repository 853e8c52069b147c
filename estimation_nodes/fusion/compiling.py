"""Compile a deep tree of kernels as one unit.

numba optimises and assembles every function together with all that it calls, so code six calls
down is compiled six times, and again for each constant that it is called with. Here the functions
below a `whole` kernel are only translated; they are optimised and assembled once, inside it.
That is several times quicker, and the result is the same.
"""

import gc
from collections.abc import Callable
from functools import cache
from types import ModuleType, SimpleNamespace
from typing import Any, cast

import numba
from numba.core import (
    codegen,
    compiler,
    compiler_machinery,
    ir,
    typed_passes,
    types,
    untyped_passes,
)

from estimation_nodes.compiled import Function, kernel_with


def whole(function: Function) -> Function:
    """A cached kernel for Python to call. It may call `inner` functions and any kernel."""
    return kernel_with(pipeline_class=_WholeCompiler)(function)


def inner(function: Function) -> Function:
    """A function that only `whole` kernels and other such functions may call."""
    return cast(Function, _piece(function, {"error_model": "numpy"}))


class _Piece(numba.core.registry.CPUDispatcher):  # type: ignore[name-defined,misc]
    def get_call_template(self, args: tuple[Any, ...], kws: dict[str, Any]) -> Any:
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)

    def __call__(self, *args: object) -> None:
        raise TypeError(f"{self.py_func.__name__} can only be called from a kernel")


def _piece(function: Callable[..., Any], options: dict[str, Any]) -> _Piece:
    bare = {"nopython": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _Piece(function, targetoptions=options | bare, pipeline_class=_PieceCompiler)


@cache
def _as_pieces(value: Any) -> Any:
    """The piece for a kernel, or a module's stand-in that holds such pieces."""
    if not isinstance(value, ModuleType):
        return _piece(value.py_func, value.targetoptions)
    module = ModuleType(value.__name__)
    for name, member in vars(value).items():
        setattr(module, name, _as_pieces(member) if _is_kernel(member) else member)
    return module


def _is_kernel(value: object) -> bool:
    return hasattr(value, "py_func") and not isinstance(value, _Piece)


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=False)
class _CallPieces(compiler_machinery.FunctionPass):
    _name = "estimation_nodes_call_pieces"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                if isinstance(statement.value, ir.Global):
                    value = statement.value.value
                    ours = isinstance(value, ModuleType) and "estimation_nodes" in value.__name__
                    if ours or _is_kernel(value):
                        statement.value.value = _as_pieces(value)
        return True


@compiler_machinery.register_pass(mutates_CFG=False, analysis_only=True)
class _BorrowArrays(compiler_machinery.AnalysisPass):
    """A function that gets no array from a call, and returns none, need count no references."""

    _name = "estimation_nodes_borrow_arrays"

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        results = [state.return_type]
        for node, call in state.calltypes.items():
            if isinstance(node, ir.Expr) and node.op == "call":
                results.append(call.return_type)
        models = state.targetctx.data_model_manager
        if not any(models[each].contains_nrt_meminfo() for each in results):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


class _PieceLibrary(codegen.JITCodeLibrary):
    """Holds a function's LLVM text, and makes no machine code."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self.finalize()
        return 0


class _WholeLibrary(codegen.JITCodeLibrary):
    def finalize(self) -> None:
        ordered: dict[Any, None] = {}

        def visit(library: Any) -> None:
            if library not in ordered:
                for callee in library._linking_libraries * isinstance(library, _PieceLibrary):
                    visit(callee)
                ordered[library] = None

        for library in self._linking_libraries:
            visit(library)
        # Callers first: the linker leaves out what nothing refers to yet.
        self._linking_libraries: list[Any] = list(reversed(ordered))
        super().finalize()


class _WholeCompiler(compiler.CompilerBase):
    library_type: type = _WholeLibrary

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        # The compiler makes millions of objects, and searching them for cycles takes a long time.
        thresholds = gc.get_threshold()
        gc.set_threshold(100_000, *thresholds[1:])
        try:
            return super().compile_extra(function)
        finally:
            gc.set_threshold(*thresholds)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_type(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        pipeline.add_pass_after(_CallPieces, untyped_passes.IRProcessing)
        pipeline.add_pass_after(_BorrowArrays, typed_passes.IRLegalization)
        # These serve array expressions and closures, which such kernels do not have.
        unneeded = (typed_passes.NopythonRewrites, untyped_passes.InlineClosureLikes)
        pipeline.passes = [each for each in pipeline.passes if each[0] not in unneeded]
        pipeline.finalize()
        return [pipeline]


class _PieceCompiler(_WholeCompiler):
    library_type = _PieceLibrary
