"""Load a user's own formulation, criterion or method from its file, and send it to the workers."""

from __future__ import annotations

import importlib
import importlib.util
import json
import sys
import sysconfig
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from dsse_opt.constraints.base import Constraint
from dsse_opt.criteria import CRITERIA, Criterion
from dsse_opt.errors import InputError, optional, suggestion
from dsse_opt.formulations import FORMULATIONS, Formulation
from dsse_opt.mappings.base import Mapping
from dsse_opt.unknowns.base import Unknowns

_KINDS: dict[str, type] = {"formulation": Formulation, "criterion": Criterion, "mappings": Mapping}
_KINDS |= {"constraints": Constraint, "unknowns": Unknowns}
_OURS: dict[str, dict[str, Any]] = {"formulation": FORMULATIONS, "criterion": CRITERIA}


_IMPORTED: set[str] = set()  # the user's modules that earlier studies of this process imported


def is_own(block: Any) -> bool:
    """Whether it is more than one of our names."""
    return isinstance(block, dict) or "." in block or ":" in block


def label(block: Any) -> str:
    """For a table of results."""
    path, options = _parts(block)
    return path + "".join(f" {name}={json.dumps(value)}" for name, value in options.items())


def additions(job: dict[str, Any]) -> str:
    """The blocks that have no column of their own, as a label."""
    return " ".join(label(block) for key, block in _named(job) if key not in ("method", *_OURS))


def _parts(block: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(block, str):
        return block, {}
    return block["use"], {name: value for name, value in block.items() if name != "use"}


def _place_and_name(path: str) -> tuple[str, str]:
    """The file or the module, and the name in it, which may be left out after a file."""
    place, _, name = path.rpartition(":" if ":" in path else ".")
    return (path, "") if path.endswith(".py") else (place or "dsse_opt", name)


def _file_key(place: str) -> str:
    return f"the block {place}"


def _named(job: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    yield from ((key, job[key]) for key in ("method", *_OURS) if is_own(job.get(key, "")))
    yield from (("mappings", block) for block in job.get("mappings", {}).values())
    yield from ((key, block) for key in ("constraints", "unknowns") for block in job.get(key, ()))


def own_method(job: dict[str, Any], found: dict[str, Any]) -> Callable[..., Any]:
    """The user's function from a network and readings to voltages, with its options."""
    path, options = _parts(job["method"])
    return partial(found[f"method {path}"], **options)


def made(job: dict[str, Any], found: dict[str, Any]) -> dict[str, Any]:
    """An estimator's options, with a new instance of each block."""

    def make(key: str, block: Any) -> Any:
        path, options = _parts(block)
        definition = found[f"{key} {path}"]
        return definition(**options) if isinstance(definition, type) or options else definition

    options = {key: make(key, job[key]) if is_own(job[key]) else job[key] for key in _OURS}
    options |= {
        key: [make(key, block) for block in job.get(key, ())] for key in ("constraints", "unknowns")
    }
    if mappings := {
        name: make("mappings", block) for name, block in job.get("mappings", {}).items()
    }:
        block: Any = options["formulation"]
        options["formulation"] = block = (
            _OURS["formulation"][block]() if isinstance(block, str) else block
        )
        vars(block)["mappings"] = block.mappings | mappings
    return options


class Blocks:
    """`found` has each class or function, and `files` the user's modules that they came from.

    `study_file` is None for blocks that are named on the command line.
    """

    def __init__(self, study_file: Path | None, jobs: Iterable[dict[str, Any]]) -> None:
        self._origin = f"{study_file}: " if study_file else ""
        self._folders = [*([study_file.resolve().parent] if study_file else []), Path.cwd()]
        self.found: dict[str, Any] = {}
        self.files: dict[str, Path] = {}
        self._modules: dict[str, ModuleType] = {}
        self._named_files: set[str] = set()  # the others among `files` are imported by these
        while _IMPORTED:  # they may have been edited since
            sys.modules.pop(_IMPORTED.pop(), None)
        for job in jobs:
            for key, block in _named(job):
                if (name := f"{key} {_parts(block)[0]}") not in self.found:
                    with self._blamed(name):
                        self.found[name] = self._find(key, _parts(block)[0])
            with self._blamed(", ".join(label(block) for _, block in _named(job))):
                made(job, self.found)

    def files_of(self, job: dict[str, Any]) -> list[str]:
        """The keys in `files` of the code that this job may run."""
        named = {_file_key(_place_and_name(_parts(block)[0])[0]) for _, block in _named(job)}
        if not named & self.files.keys():
            return []
        return sorted(key for key in self.files if key in named or key not in self._named_files)

    @contextmanager
    def _blamed(self, name: str) -> Iterator[None]:
        try:
            yield
        except Exception as cause:  # the user's code may raise anything
            kind = "" if isinstance(cause, InputError) else f"{type(cause).__name__}: "
            raise InputError(f"{self._origin}{name}: {kind}{cause}") from cause

    def _find(self, key: str, path: str) -> Any:
        if path in _OURS.get(key, ()):
            return _OURS[key][path]
        place, name = _place_and_name(path)
        if key == "method":
            if not callable(function := getattr(self._module(place), name, None)):
                raise InputError(f"name a function of a network and readings, as {place}:function")
            return function
        module, kind = self._module(place), _KINDS[key]
        fitting = [
            label
            for label, member in vars(module).items()
            if isinstance(member, type)
            and issubclass(member, kind)
            and member.__module__ == module.__name__
        ]
        if not name and len(fitting) != 1:
            raise InputError(
                f"it has {len(fitting)} kinds of {kind.__name__}: name one, as {place}:Name"
            )
        if (definition := getattr(module, name or fitting[0], None)) is None:
            raise InputError(f"{place} has no {name!r}{suggestion(name, dir(module))}")
        is_rule = key == "constraints" and callable(definition) and not isinstance(definition, type)
        if not (
            is_rule
            or isinstance(definition, kind)
            or (isinstance(definition, type) and issubclass(definition, kind))
        ):
            raise InputError(
                f"{name} is no {kind.__name__}. Make it a subclass of dsse_opt.{kind.__name__}"
            )
        return definition

    def _module(self, place: str) -> ModuleType:
        """A file beside the study or in the working directory, or else anything installed."""
        relative = place if place.endswith(".py") else place.replace(".", "/") + ".py"
        file = next(
            (folder / relative for folder in self._folders if (folder / relative).is_file()), None
        )
        if file is None and place.endswith(".py"):
            beside = "beside the study or " * bool(self._origin)
            raise InputError(
                f"there is no {place}, {beside}in the working directory. Check the file's name "
                "and folder"
            )
        name = f"dsse_opt_study_{zlib.crc32(bytes(file.resolve()))}" if file else place
        if name in self._modules:
            self.files[_file_key(place)] = Path(str(self._modules[name].__file__)).resolve()
            self._named_files |= {_file_key(place)} if file else set()
            return self._modules[name]
        self._named_files |= {_file_key(place)} if file else set()
        before, paths = set(sys.modules), list(sys.path)
        sys.path += map(str, [*([file.parent] if file else []), *self._folders])
        try:
            if file:
                spec: Any = importlib.util.spec_from_file_location(name, file)
                sys.modules[name] = importlib.util.module_from_spec(spec)
                exec(compile(file.read_bytes(), file, "exec"), vars(sys.modules[name]))
            module = importlib.import_module(name)
        finally:
            sys.path[:] = paths
        for imported in {name, *(sys.modules.keys() - before)}:
            if source := _users_file(sys.modules[imported]):
                self._modules[imported] = sys.modules[imported]
                self.files[_file_key(place if imported == name else imported)] = source
                _IMPORTED.update({imported} - before)
        return module

    def send_by_value(self) -> None:
        """From now on, a pickle for a worker holds the user's classes themselves."""
        for module in self._modules.values():
            optional("cloudpickle", "bench").register_pickle_by_value(module)

    def dumps(self, shared: Any) -> bytes:
        """A pickle that holds the user's classes themselves, so that workers need no files."""
        cloudpickle = optional("cloudpickle", "bench")
        modules = [
            module for name, module in self._modules.items() if sys.modules.get(name) is module
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            with self._blamed("its own blocks cannot be sent to the workers"):
                return cloudpickle.dumps(shared)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def _users_file(module: ModuleType) -> Path | None:
    """Of a module that is not installed, which a worker may therefore lack."""
    file = Path(getattr(module, "__file__", None) or "").resolve()
    places = [
        *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
        str(Path(__file__).parents[1]),
    ]
    is_installed = "site-packages" in file.parts or any(
        file.is_relative_to(Path(place).resolve()) for place in places
    )
    return file if file.suffix == ".py" and not is_installed else None
