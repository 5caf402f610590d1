"""A digest of all the code that a module can run, found by following its imports."""

import ast
import hashlib
import platform
from collections.abc import Iterator
from importlib.metadata import packages_distributions, version
from importlib.util import resolve_name
from pathlib import Path


def code_digest(module: str, package: Path) -> str:
    """Return a digest that changes whenever the code behind `module` changes.

    `package` is the folder of the top-level package that holds `module`. The digest covers the
    files that the module depends on, and the versions of Python and of the libraries that those
    files import.
    """
    files, libraries = _dependencies(module, package)
    installed = packages_distributions()
    distributions = {name for library in libraries for name in installed.get(library, ())}
    versions = [f"{name} {version(name)}" for name in sorted(distributions)]
    digest = hashlib.sha256(repr((platform.python_version(), versions)).encode())
    for file in sorted(files):
        digest.update(file.relative_to(package).as_posix().encode())
        digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()


def _dependencies(module: str, package: Path) -> tuple[set[Path], set[str]]:
    """Return the project's files that `module` depends on, and the libraries that they import."""
    own_subpackage = module.split(".")[1]
    files: set[Path] = set()
    libraries: set[str] = set()
    pending, visited = {module}, set()
    while pending:
        visited.add(name := pending.pop())
        top, *parts = name.split(".")
        if top != package.name:
            libraries.add(top)
            continue
        found = set(_files_run_by_import(parts, package))
        # Another subpackage counts as a whole, because it may read data files or load modules
        # by name, and no import statement shows those.
        if parts and parts[0] != own_subpackage:
            found.update(_files_under(package / parts[0]))
        for file in found - files:
            files.add(file)
            pending |= set(_imported_names(file, package)) - visited
    return files, libraries


def _files_run_by_import(parts: list[str], package: Path) -> Iterator[Path]:
    """Yield the file of a module, and the `__init__.py` of each package above it."""
    for depth in range(len(parts) + 1):
        path = package.joinpath(*parts[:depth])
        yield from filter(Path.is_file, (path / "__init__.py", path.with_name(f"{path.name}.py")))


def _files_under(folder: Path) -> Iterator[Path]:
    """Yield every file below a folder, except hidden files and compiled caches."""
    for path in folder.rglob("*"):
        parts = path.relative_to(folder).parts
        if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in parts):
            yield path


def _imported_names(file: Path, package: Path) -> Iterator[str]:
    """Yield the dotted name of everything that a file imports, also inside its functions."""
    if file.suffix != ".py":
        return
    parent = ".".join(file.parent.relative_to(package.parent).parts)
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), parent)
            yield from (f"{source}.{alias.name}" for alias in node.names)
