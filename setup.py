"""Builds the compiled modules. The package's metadata is in pyproject.toml."""

import os
from importlib.util import find_spec
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

KERNEL = Path("core/_kernel")
# That package ships the JSON parser's C source.
YYJSON = Path(find_spec("yyjson").origin).parent
modules = [
    Extension(
        ".".join(source.with_suffix("").parts),
        [str(source)],
        depends=sorted(map(str, KERNEL.glob("*.h"))),
        include_dirs=[str(KERNEL), str(YYJSON)],
        define_macros=[(f"YYJSON_DISABLE_{part}", "1") for part in ("NON_STANDARD", "UTILS")],
        # Fused multiply-adds would make the state's last bits depend on the processor.
        extra_compile_args=["-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math"],
    )
    for source in sorted([*KERNEL.rglob("*.pyx"), *Path("agents").rglob("*.pyx")])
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
    ext_modules=cythonize(modules, build_dir="build", compiler_directives=directives),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
