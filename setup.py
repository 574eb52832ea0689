"""Finds the packages and builds the compiled modules. The metadata is in pyproject.toml."""

import os
from importlib.util import find_spec
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# A top-level `agents` would overwrite the package openai-agents.
FOLDERS = {"core": "core", "streamci": "agents"}
KERNEL = Path("core/_kernel")
YYJSON = Path(find_spec("yyjson").origin).parent  # that package ships the parser's C source
# Fused multiply-adds would make the state's last bits depend on the processor.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math"]
# Python's own -fwrapv keeps loops over an int from being unrolled and vectorised well.
KERNEL_FLAGS = ["-fno-wrapv"]

# Cython and mypy look for a package in a folder of its own name.
link = Path("build/imports/streamci")
if not link.is_symlink():
    link.parent.mkdir(parents=True, exist_ok=True)
    link.symlink_to("../../agents")

packages = [
    ".".join([name, *inner.split(".")[1:]])
    for name, folder in FOLDERS.items()
    for inner in find_packages(include=[folder, f"{folder}.*"])
]
modules = [
    Extension(
        ".".join([name, *source.with_suffix("").parts[1:]]),
        [str(source)],
        depends=sorted(map(str, KERNEL.glob("*.h"))),
        include_dirs=[str(KERNEL), str(YYJSON)],
        define_macros=[("YYJSON_DISABLE_NON_STANDARD", "1"), ("YYJSON_DISABLE_UTILS", "1")],
        extra_compile_args=FLAGS + KERNEL_FLAGS * (name == "core"),
    )
    for name, folder in FOLDERS.items()
    for source in sorted(Path(folder).rglob("*.pyx"))
]
directives = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "cpow": True,
    "initializedcheck": False,
    "auto_pickle": False,
}
setup(
    packages=packages,
    package_dir=FOLDERS,
    ext_modules=cythonize(
        modules,
        build_dir="build",
        include_path=[".", str(link.parent)],
        compiler_directives=directives,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
