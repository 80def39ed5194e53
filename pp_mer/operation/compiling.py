"""How the delivered model and the dispatcher's kernel are compiled.

Each has some hundred small functions under one entry point. Left to itself, numba optimises each function again with
every one that calls it, makes machine code for them all, and passes their tuples of arrays by value. Avoiding these
three more than halves the time to compile.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from numba import njit, typeof, types, version_info
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

# The shorter way replaces private steps of numba. A release that it has not been tested on takes the usual way.
IS_SHORTENED = version_info.short <= (0, 68)


class _LinkedOnly(JITCodeLibrary):  # type: ignore[misc]
    """A function's LLVM code, left as it is until an entry point links it in and optimises the whole."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, env: None)  # there is no machine code to give an environment to

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Join this function with all that it calls, each once. Only an entry point asks for that."""
        module = self._final_module.clone()
        callees = self._callees({})
        for callee in callees:
            if isinstance(callee, _LinkedOnly):
                module.link_in(callee._final_module, preserve=True)
        for callee in callees:  # numba's own come last, since LLVM takes of them only what is called by then
            if not isinstance(callee, _LinkedOnly):
                module.link_in(callee._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"  # the entry point may get it from several of its callees
        return module

    def _callees(self, found: dict[Any, None]) -> dict[Any, None]:
        for callee in self._linking_libraries:
            if callee not in found:
                found[callee] = None
                if isinstance(callee, _LinkedOnly):
                    callee._callees(found)
        return found


class _InnerCompiler(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        if IS_SHORTENED:
            self.state.library = _LinkedOnly(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
        return super().compile_extra(function)


# Compiled code here allocates nothing, so it needs no reference counting, which would cost more than its work.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
entry = njit(cache=True, **_OPTIONS)  # for the functions that Python calls
inner = njit(no_cpython_wrapper=True, pipeline_class=_InnerCompiler, **_OPTIONS)  # cached as part of their entry point

_entry_points: dict[Any, Callable[..., Any]] = {}


def call(function: Any, *arguments: Any) -> Any:
    """Call an entry point, always with arguments of the types that its first call had. Nothing checks that.

    numba would work out these types anew in each call, which takes longer than operating most nets does.
    """
    if function not in _entry_points:
        _entry_points[function] = function.compile(tuple(typeof(argument) for argument in arguments))
    return _entry_points[function](*arguments)


class _Reference(types.Type):  # type: ignore[misc]
    """The address of a named tuple. By value, each array in it would take seven words in every call."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"ReferenceTo{target.instance_class.__name__}")

    @property
    def key(self) -> Any:
        return self.target


@register_model(_Reference)
class _AsPointer(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _FieldTypes(AttributeTemplate):  # type: ignore[misc]
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> Any:
        if name not in kind.target.fields:
            return None
        field = kind.target[kind.target.fields.index(name)]
        return _Reference(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Reference)
def _load_field(_: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    position = kind.target.fields.index(name)
    address = cgutils.gep_inbounds(builder, pointer, 0, position)
    return address if isinstance(kind.target[position], types.BaseNamedTuple) else builder.load(address)


@intrinsic
def by_reference(_: Any, value: Any) -> Any:
    """Return a reference that reads like the named tuple, and lives as long as the calling entry point.

    A named tuple within it is read as a reference too.
    """

    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(value)(value), generate
