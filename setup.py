"""What to package. The metadata is in pyproject.toml."""

from setuptools import find_packages, setup

setup(
    # twisted/plugins has no __init__.py: one would overwrite Twisted's own.
    packages=[*find_packages(include=["edged", "edged.*"]), "twisted.plugins"],
    # Makes an editable install put this folder on sys.path, where twistd looks for plugins.
    package_dir={"": "."},
    package_data={
        "edged": [
            "py.typed",
            *(f"**/*.{kind}" for kind in ("pyi", "toml", "html", "json", "jpg", "sql")),
            *(f"ui/static/**/*.{kind}" for kind in ("js", "css", "svg", "txt")),
        ]
    },
)
