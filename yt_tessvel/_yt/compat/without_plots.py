"""Import yt without its plots, and so without matplotlib, which takes a third of the time.

This changes yt for the whole process, so it is only for a command of ours that draws nothing.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_PLOTS = "yt.visualization"
#: The series of yt that are known to use nothing of their plots while they are imported.
_KNOWN = ((4, 4),)


@contextmanager
def plots_left_out() -> Iterator[None]:
    """Give stand-ins for all that this block imports from ``yt.visualization``.

    Later imports get the real modules. So does any stand-in that is called after all.
    """
    if "yt" in sys.modules:
        yield
        return
    sys.meta_path.insert(0, finder := _Finder())
    try:
        yield
    finally:
        sys.meta_path.remove(finder)
        for name, module in list(sys.modules.items()):
            if type(module) is _StandIns:
                del sys.modules[name]


class _Finder:
    """Finds and loads a `_StandIns` in place of each module of yt's plots."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if f"{name}.".startswith(f"{_PLOTS}.") and sys.modules["yt"].version_info[:2] in _KNOWN:
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _StandIns(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


class _StandIns(ModuleType):
    """A module that has every name. Each is a class, so that it may serve as a base."""

    def __getattr__(self, name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)

        def call(_: type, *arguments: object, **options: object) -> object:
            import_module(f"{_PLOTS}.api")  # which registers the colour maps
            return getattr(import_module(self.__name__), name)(*arguments, **options)

        return type(name, (), {"__new__": call})
