"""Finds the packages and builds the compiled modules. The metadata is in pyproject.toml."""

import multiprocessing
import os
from importlib.util import find_spec
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# `agents` is a source root and no package, as a top-level `agents` would overwrite openai-agents.
FOLDERS = {"core": Path("core"), "streamci": Path("agents/streamci")}
KERNEL = Path("core/_kernel")
YYJSON = Path(find_spec("yyjson").origin).parent  # that package ships the parser's C source
YYJSON_MACROS = [
    ("YYJSON_DISABLE_NON_STANDARD", "1"),
    ("YYJSON_DISABLE_UTILS", "1"),
    # Each module then compiles only those of the parser's functions that it calls.
    ("yyjson_api", "static __attribute__((unused))"),
]
# Fused multiply-adds would make the state's last bits depend on the processor.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math"]
# Python's own -fwrapv keeps loops over an int from being unrolled and vectorised well.
KERNEL_FLAGS = ["-fno-wrapv"]

modules = [
    Extension(
        ".".join(source.relative_to(folder.parent).with_suffix("").parts),
        [str(source)],
        depends=sorted(map(str, KERNEL.glob("*.h"))),
        include_dirs=[str(KERNEL), str(YYJSON)],
        define_macros=YYJSON_MACROS,
        extra_compile_args=FLAGS + KERNEL_FLAGS * (name == "core"),
    )
    for name, folder in FOLDERS.items()
    for source in sorted(folder.rglob("*.pyx"))
]
# Cython's own support code goes into one module, or a third of the build would be copies of it.
SHARED = "core._cython"
modules.append(Extension(SHARED, ["core/_cython.c"], extra_compile_args=FLAGS))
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
    packages=find_packages(include=["core", "core.*"]) + find_packages("agents"),
    package_dir={name: str(folder) for name, folder in FOLDERS.items()},
    ext_modules=cythonize(
        modules,
        build_dir="build",
        include_path=[".", "agents"],
        compiler_directives=directives,
        shared_utility_qualified_name=SHARED,
        # Only a forked process can help, as one that is spawned would run this file again.
        nthreads=os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0,
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
