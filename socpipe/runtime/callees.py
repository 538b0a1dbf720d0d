"""How compiled functions call each other, so that a model compiles in seconds.

By itself, Numba passes each of a model's hundreds of fields as an argument of its own, builds a
function anew for each constant that it is given, and optimises it again in each of its callers.
"""

from typing import Any

from numba import extending, types
from numba.core import cgutils, codegen, compiler, imputils
from numba.core.typing.templates import AttributeTemplate

_MOST_NUMBERS_BY_VALUE = 4


class Callee(types.Dispatcher):
    def get_call_type(self, context: Any, arguments: Any, keywords: Any) -> Any:
        return super().get_call_type(context, tuple(map(_as_passed, arguments)), keywords)


def _as_passed(kind: Any) -> Any:
    if not isinstance(kind, types.BaseNamedTuple):
        return types.unliteral(kind)
    are_numbers = all(isinstance(field, types.Number) for field in kind)
    return kind if are_numbers and len(kind) <= _MOST_NUMBERS_BY_VALUE else _Reference(kind)


class _Reference(types.Type):
    """To a named tuple in a caller's frame. Its fields can be read, and it must not be returned."""

    def __init__(self, target: Any) -> None:
        super().__init__(f"Reference({target})")
        self.target = target

    key = property(lambda self: self.target)
    mangling_args = property(lambda self: ("Reference", (self.target,)))


class _Pointer(extending.models.PrimitiveModel):
    def __init__(self, models: Any, reference: _Reference) -> None:
        super().__init__(models, reference, models[reference.target].get_value_type().as_pointer())

    def from_argument(self, _builder: Any, pointer: Any) -> Any:
        pointer.add_attribute("noalias")  # No write changes a tuple, so a loop reads it once.
        return pointer


class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return _as_passed(reference.target[reference.target.fields.index(name)])


def _field(context: Any, builder: Any, reference: _Reference, pointer: Any, name: str) -> Any:
    index = reference.target.fields.index(name)
    field, kind = cgutils.gep_inbounds(builder, pointer, 0, index), reference.target[index]
    if isinstance(_as_passed(kind), _Reference):
        return field
    return imputils.impl_ret_borrowed(context, builder, kind, builder.load(field))


extending.register_model(Callee)(extending.models.OpaqueModel)
imputils.lower_constant(Callee)(lambda context, *_: context.get_dummy_value())
extending.register_model(_Reference)(_Pointer)
extending.infer_getattr(_Fields)
extending.lower_getattr_generic(_Reference)(_field)
extending.lower_cast(types.BaseNamedTuple, _Reference)(
    lambda _context, builder, _from, _to, value: cgutils.alloca_once_value(builder, value)
)


class ForLinking(compiler.Compiler):
    """It leaves optimising and machine code to the function that Python calls."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _Unoptimised(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return super().define_pipelines()


class _Unoptimised(codegen.JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        shared = self._shared_module = self._final_module.clone()
        for own, linked in zip(self._final_module.functions, shared.functions, strict=True):
            if not own.is_declaration and own.linkage.name in ("external", "linkonce_odr"):
                own.linkage, linked.linkage = "available_externally", "linkonce_odr"
