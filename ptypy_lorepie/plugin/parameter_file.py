"""A parameter file as Ptypy's tree. Ptypy's own readers would run what a file tells them to."""

import json
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ptypy import io
from ptypy import utils as u

from ..errors import InputError
from ..findings.run import set_twice
from ..paths import user_path
from ..reading import explained, read_text
from .internals import replaced
from .warn import warn

_PARTS = ("base_file", "parameter_tree")
_YAML = "tag:yaml.org,2002:"


class _Pairs(list):
    """A mapping as it was written, in which a name may come twice."""


def from_file(file: str) -> u.Param:
    """Its `base_file` and its `parameter_tree`."""
    path = user_path(file)
    if not path.is_file():
        raise InputError(f"There is no parameter file {file}.")
    if path.suffix.lower() in (".json", ".jsn"):
        return from_json(read_text(path), file)
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{file} is no parameter file. Ptypy reads .yaml and .json.")
    if find_spec("yaml") is None:
        raise InputError(f"{file} needs PyYAML. Run: pip install pyyaml. Or write it as JSON.")
    return _document(_yaml, read_text(path), file)


def from_json(text: str, name: str) -> u.Param:
    return _document(lambda each: json.loads(each, object_pairs_hook=_Pairs), text, name)


def _yaml(text: str) -> Any:
    import yaml

    def pairs(loader: Any, node: Any) -> _Pairs:
        written = sum(key.tag != f"{_YAML}merge" for key, _ in node.value)
        loader.flatten_mapping(node)
        found = loader.construct_pairs(node, deep=True)
        # What "<<" brings in comes first, and is there to be overruled.
        merged, own = found[: len(found) - written], found[len(found) - written :]
        return _Pairs([pair for pair in dict(merged).items() if pair[0] not in dict(own)] + own)

    class Loader(yaml.SafeLoader):
        pass

    Loader.add_constructor(f"{_YAML}map", pairs)
    # Of Python's tags, these two make mere values, and Ptypy has parameters of both types.
    Loader.add_constructor(f"{_YAML}python/tuple", yaml.FullLoader.construct_python_tuple)
    Loader.add_constructor(f"{_YAML}python/complex", yaml.FullLoader.construct_python_complex)
    return yaml.load(text, Loader) or _Pairs()


def _document(parse: Callable[[str], Any], text: str, name: str) -> u.Param:
    """Either of Ptypy's two parts may be left out. A bare tree is taken as the second."""
    try:
        pairs = parse(text)
        if not isinstance(pairs, _Pairs):
            raise InputError("it must map names to values")
        found = _filled(u.Param(), pairs, "")
    except Exception as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(f"{name} cannot be read as parameters: {cause}.") from None
    if not found.keys() & set(_PARTS):
        found = u.Param(parameter_tree=found)
    if unknown := sorted(found.keys() - set(_PARTS)):
        raise InputError(f"{name} has '{unknown[0]}' beside parameter_tree. Put it inside.")
    base, tree = found.get("base_file"), found.get("parameter_tree") or u.Param()
    if not isinstance(tree, Mapping):
        raise InputError(f"{name} holds no parameters under parameter_tree.")
    if base is not None and not (str(base).endswith(".ptyr") and Path(base).is_file()):
        raise InputError(f"base_file is '{base}'. Name a .ptyr file that exists, or leave it out.")
    return u.Param(base_file=base, parameter_tree=tree)


def _filled(tree: u.Param, pairs: _Pairs, path: str) -> u.Param:
    """A name with dots, such as io.rfile, reaches into its branch."""
    written: dict[str, Any] = {}
    for name, value in pairs:
        if not isinstance(name, str):
            raise InputError(f"the name {path}{name} is not text. Put it in quotes")
        before = tree[name] if name in tree else None  # noqa: SIM401 (get knows no dots)
        amends = isinstance(value, _Pairs) and isinstance(before, u.Param) and name not in written
        if name in written and written[name] == value:
            warn(set_twice(f"{path}{name}"))
        elif name in tree and not amends:
            raise InputError(f"{path}{name} is set twice. Remove one")
        elif isinstance(value, _Pairs):
            tree[name] = _filled(before or u.Param(), value, f"{path}{name}.")
        else:
            tree[name] = value
        written[name] = value
    return tree


def inherited(base_file: str) -> u.Param:
    """The parameters of an earlier run, less those that would open this process to others."""
    with explained(base_file), nothing_unpickled():
        tree = u.Param(io.h5read(base_file, "content/pars", doglob=False)["content/pars"])
        tree.pop("ipython_kernel", None)
        (tree.get("io") or {}).pop("interaction", None)
    return tree


def nothing_unpickled() -> AbstractContextManager:
    """Ptypy reads results and its own data files with a reader that unpickles what they hold."""

    def refuse(_: bytes) -> None:
        raise InputError(
            "A .ptyr or .ptyd file that the parameters name holds a pickle, which could run any "
            "code, and so is not read. Save it again with plain values only."
        )

    return replaced(io.h5rw, "pickle", SimpleNamespace(loads=refuse))
