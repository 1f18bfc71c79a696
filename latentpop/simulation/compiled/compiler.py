"""How numba compiles the kernels, and where it keeps them.

Numba would pass a named tuple as hundreds of numbers, and turn every helper into machine code of
its own. That was most of a first run. Here a named tuple is passed by its address, and a helper
becomes machine code only within a kernel. So compiled code reads a named tuple by its fields'
names, and can neither make nor unpack one.
"""

import hashlib
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.typing import templates
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_builtin,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

# Kernels allocate nothing, so they run without reference counting, which would dominate a step.
_OPTIONS = {"nopython": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_HERE = Path(__file__).parent
#: These only call kernels, so a change to them leaves the machine code as it is.
_CALLERS = {_HERE / name for name in ("runs.py", "simulate.py", "start.py")}
_SHARED_SOURCES = (*sorted(set(_HERE.rglob("*.py")) - _CALLERS), _HERE.parent / "scheme.py")
#: Numba's passes that kernels need. The others serve closures, literals and reference counts.
_PASSES = re.compile("ByteCode|Fixup|IRProc|Prune|GenericRew|SSA|TypeInf|Phis|Overl|Native|Backend")
_COMPILES = re.compile(rb"^@(inline|kernel)", re.MULTILINE)


class _Reference(types.Type):
    """This is the type of the address of a named tuple."""

    def __init__(self, named: Any) -> None:
        self.fields = dict(zip(named.fields, map(_by_reference, named), strict=True))
        digest = hashlib.sha256(repr(self.fields).encode()).hexdigest()
        super().__init__(f"{named.instance_class.__name__}_{digest[:16]}")


def _by_reference(kind: Any) -> Any:
    return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


class _Content(ir.LiteralStructType):
    """These are the fields of a named tuple in memory, with any inner named tuple in its place."""


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        fields = [(field, manager[field].get_value_type()) for field in kind.fields.values()]
        content = _Content([v.pointee if isinstance(f, _Reference) else v for f, v in fields])
        super().__init__(manager, kind, content.as_pointer())


@infer_getattr
class _FieldTyping(templates.AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        return kind.fields.get(name)


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, kind: _Reference, address: Any, name: str) -> Any:
    field = cgutils.gep_inbounds(builder, address, 0, list(kind.fields).index(name))
    if not isinstance(kind.fields[name], _Reference):
        field = builder.load(field)
        # Otherwise each store to an array would force the shapes of all to be read again.
        field.set_metadata("invariant.load", builder.module.add_metadata([]))
    return field


@unbox(_Reference)
def _unbox(kind: _Reference, given: Any, c: Any, address: Any = None) -> Any:
    """Lay a named tuple out on the stack, for as long as the call from Python lasts."""
    address = address or cgutils.alloca_once(c.builder, c.context.get_value_type(kind).pointee)
    for place, field in enumerate(kind.fields.values()):
        item = c.pyapi.tuple_getitem(given, place)
        target = cgutils.gep_inbounds(c.builder, address, 0, place)
        # None of these can fail, since the dispatcher has seen their types.
        if isinstance(field, _Reference):
            _unbox(field, item, c, target)
        elif isinstance(field, types.Array):
            c.pyapi.numba_array_adaptor(item, c.builder.bitcast(target, c.pyapi.voidptr))
        else:
            c.builder.store(c.unbox(field, item).value, target)
    return NativeValue(address)


class _Library(JITCodeLibrary):
    """This is the code of a kernel, which may read any field of its arguments at any time."""

    def add_ir_module(self, module: Any) -> None:
        layout = self.codegen.target_data
        for function in module.functions:
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")  # its caller writes the invariant fields
            for argument in function.args:
                if isinstance(content := getattr(argument.type, "pointee", None), _Content):
                    argument.attributes.dereferenceable = content.get_abi_size(layout)
                    argument.attributes.align = content.get_abi_alignment(layout)
        super().add_ir_module(module)


class _Fragment(_Library):
    """This is the code of a helper, which is only ever linked into kernels."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        kind = _Fragment if self.state.flags.no_compile else _Library
        self.state.library = kind(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        once = dict(pipeline.passes).items()
        pipeline.passes[:] = [(step, text) for step, text in once if _PASSES.search(step.__name__)]
        return [pipeline]


class _Kernel(CPUDispatcher):
    def awaits_caching(self) -> bool:
        """Say whether there is a cache that does not hold this kernel yet."""
        return isinstance(self._cache, _KernelCache) and not self._cache._cache_file._load_index()

    def typeof_pyval(self, value: Any) -> Any:
        self._types_active_call.add(kind := _by_reference(super().typeof_pyval(value)))
        return kind

    def get_call_template(self, kinds: Any, keywords: Any) -> Any:
        # A kernel that calls another with a constant must not get a copy of its own.
        return super().get_call_template([*map(types.unliteral, kinds)], keywords)


class _KernelCache(FunctionCache):
    """This is numba's cache, which tries NUMBA_CACHE_DIR, the package's folder and the user's."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        super().__init__(function)
        self._allocates = allocates
        # Numba watches only the function's own file, and would keep stale copies of inlined code.
        beside = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
        sources = [path.read_bytes() for path in _SHARED_SOURCES]
        sources += filter(_COMPILES.search, map(Path.read_bytes, beside))
        digest = hashlib.sha256(b"".join(sources))
        self._cache_file._source_stamp = (self._cache_file._source_stamp, digest.hexdigest())

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import all that it can compile, which only code that allocates needs.
        load = super().load_overload if self._allocates else self._load_overload
        return load(signature, context)

    def save_overload(self, signature: Any, code: Any) -> None:
        with suppress(OSError):  # a full disk must not cost the result
            super().save_overload(signature, code)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that allocates nothing, on its first use."""
    return cached(_Kernel(function, {}, _OPTIONS | {"nogil": True}, pipeline_class=_Compiler))


def inline(function: Callable[..., Any]) -> Any:
    """Make a function a helper, which is compiled into each kernel that calls it."""

    @cache
    def compiled(*kinds: Any) -> Any:
        flags = cpu_target.options.parse_as_flags(compiler.Flags(), _OPTIONS)
        flags.forceinline = flags.no_compile = flags.no_cpython_wrapper = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compiler.compile_extra(*contexts, function, kinds, None, flags, {}, None, _Compiler)

    class Typing(templates.AbstractTemplate):
        key = function

        def generic(self, kinds: Any, keywords: Any) -> Any:
            return compiled(*map(types.unliteral, kinds)).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        helper = compiled(*signature.args)
        context.add_linking_libs([helper.library])
        return context.call_internal(builder, helper.fndesc, signature, values)

    templates.infer_global(function, types.Function(Typing))
    return function


def cached(compiled: Any) -> Any:
    """Keep the machine code of a numba function between runs, if any folder can hold it."""
    try:
        compiled._cache = _KernelCache(compiled.py_func, not isinstance(compiled, _Kernel))
    except RuntimeError:
        # From this line for every kernel, so that Python shows it once.
        warnings.warn(
            "latentpop found no writable folder for its compiled code, so every run compiles it "
            "again. Set NUMBA_CACHE_DIR to a folder of your own.",
            stacklevel=1,
        )
    return compiled
