"""A factory given as `path/to/file.py:name`. It carries its code, since workers on other nodes lack the file."""

from __future__ import annotations

import importlib
import re
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from importlib.abc import SourceLoader
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import spec_from_file_location
from pathlib import Path
from typing import Any

from storage.errors import InputError

Sources = dict[str, tuple[str, bytes]]  # This maps a module's name to its path on the driver and its code.


@dataclass(frozen=True)
class FileFactory:
    """A picklable factory that holds the source of its module and of the local modules that it may import."""

    sources: Sources
    name: str  # This is the name of the factory's module.
    attribute: str
    role: str  # Such as "problem" or "rule". A process keeps the files of one factory for each role.

    @staticmethod
    def read(path: Path, attribute: str, role: str) -> FileFactory:
        """Read the file, and each Python file beside or below it whose name occurs in the code read so far.

        Matching words rather than import statements also finds modules that are imported only at run time.
        """
        root = path.parent
        while (root / "__init__.py").is_file() and root.name.isidentifier():
            root = root.parent
        package = path.parent.relative_to(root).parts
        # A file outside any package gets a prefix, so that its name cannot collide with an installed module's.
        name = ".".join([*package, path.stem]) if package else "_file_" + re.sub(r"\W", "_", path.stem)
        sources, words = {}, set(package)
        unread = {name.removesuffix(".__init__"): path}
        while unread:
            for module, file in unread.items():
                sources[module] = str(file), file.read_bytes()
                words.update(re.findall(r"\w+", sources[module][1].decode(errors="replace")))
            found = dict(pair for folder in (root, path.parent) for pair in _mentioned(folder, "", words))
            unread = {module: file for module, file in found.items() if module not in sources}
        return FileFactory(sources, name.removesuffix(".__init__"), attribute, role)

    def module(self) -> Any:
        """Import the factory's module from `sources`."""
        first = next((finder for finder in sys.meta_path if isinstance(finder, _Finder)), None)
        if not first or (first.role, first.sources) != (self.role, self.sources):
            _Finder(self.sources, self.role).install()
        module, path = importlib.import_module(self.name), self.sources[self.name][0]
        if not isinstance(module.__loader__, _Finder) and Path(module.__file__ or "").resolve() != Path(path):
            raise InputError(f"{path} cannot be imported, since {module.__file__} has its name: rename its package")
        return module

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """The user's own callable, under the name by which `inspect.signature` looks for it."""
        return reduce(getattr, self.attribute.split("."), self.module())

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)


@dataclass(frozen=True)
class Imported:
    """A marker that imports the factory's file when it is unpickled, so that the file's classes can follow it."""

    factory: FileFactory

    def __reduce__(self) -> tuple[Any, ...]:
        return FileFactory.module, (self.factory,)


def _mentioned(folder: Path, prefix: str, words: set[str]) -> Iterator[tuple[str, Path]]:
    """Yield the modules in a folder whose names, and whose packages' names, are among `words`."""
    for entry in folder.glob("*"):
        if not prefix and entry.stem in sys.stdlib_module_names:
            continue
        if entry.suffix == ".py" and entry.is_file():
            if entry.stem == "__init__" and prefix:
                yield prefix[:-1], entry
            elif entry.stem in words and entry.stem != "__init__":
                yield prefix + entry.stem, entry
        elif entry.name in words and entry.is_dir():
            yield from _mentioned(entry, f"{prefix}{entry.name}.", words)


class _Finder(SourceLoader):
    """Imports from `sources`. Modules keep their paths, for tracebacks and for the data files beside them."""

    def __init__(self, sources: Sources, role: str) -> None:
        self.sources, self.role = sources, role

    def install(self) -> None:
        """Come first among the finders, and forget the modules of earlier files that are outdated or in the way."""
        for name, module in list(sys.modules.items()):
            if type(module) is type(sys) and isinstance(loader := vars(module).get("__loader__"), _Finder):
                is_outdated = loader.role == self.role and loader.sources != self.sources
                if is_outdated or (name in self.sources and loader.sources.get(name) != self.sources[name]):
                    del sys.modules[name]
        others = (each for each in sys.meta_path if not (isinstance(each, _Finder) and each.role == self.role))
        sys.meta_path[:] = [self, *others]

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if fullname in self.sources:
            return spec_from_file_location(fullname, self.sources[fullname][0], loader=self)
        # A folder without __init__.py gives way to an installed package, as it does in Python.
        is_folder = any(name.startswith(f"{fullname}.") for name in self.sources)
        if is_folder and not getattr(PathFinder.find_spec(fullname, path), "origin", None):
            return ModuleSpec(fullname, self, is_package=True)
        return None

    def get_code(self, fullname: str) -> Any:
        return super().get_code(fullname) if fullname in self.sources else compile("", fullname, "exec")

    def get_filename(self, fullname: str) -> str:
        return self.sources[fullname][0]

    def get_data(self, path: str) -> bytes:
        code = dict(self.sources.values()).get(path)
        return Path(path).read_bytes() if code is None else code
