"""The script that starts a worker. It makes `edged` importable, but nothing beside it."""

import os
import sys


def _load(name: str, path: str) -> None:
    from importlib.machinery import ModuleSpec, SourceFileLoader

    module = sys.modules[name] = type(sys)(name)
    module.__loader__ = loader = SourceFileLoader(name, path)
    module.__spec__, module.__file__ = ModuleSpec(name, loader, origin=path), path
    if name == "edged":
        module.__path__ = module.__spec__.submodule_search_locations = [os.path.dirname(path)]
    loader.exec_module(module)


here = os.path.dirname(os.path.realpath(__file__))
package = os.path.join(os.path.dirname(here), "__init__.py")

if __name__ == "__mp_main__":  # In a process that a function spawns with `multiprocessing`.
    _load("edged", package)
elif __name__ == "__main__":
    path, library = [entry for entry in sys.path if entry != here], os.path.dirname(os.__file__)
    # Until the function is loaded, PYTHONPATH must not come before the standard library.
    sys.path[:] = sorted(path, key=lambda entry: entry != library and "lib-dynload" not in entry)
    daemon, *descriptors = map(int, sys.argv[1:])
    del sys.argv[1:]
    _load("edged_reaper", os.path.join(here, "..", "system", "process_tree.py"))
    sys.modules.pop("edged_reaper").keep(daemon)
    _load("edged", package)

    from edged.worker.main import main

    main(path, *descriptors)
