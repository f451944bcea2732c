"""Give the reference the constructors that Equinox writes, which the source does not show."""

import inspect

import griffe


class Signatures(griffe.Extension):
    def on_class_members(self, *, cls, **_):
        if "__init__" in cls.members or not cls.parent.is_module:
            return
        real = griffe.dynamic_import(cls.path)
        if not hasattr(real, "__dataclass_fields__"):
            return
        parameters = [
            griffe.Parameter(
                name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for name, each in inspect.signature(real.__init__).parameters.items()
            if not name.startswith("_")
        ]
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )
