"""Builds the one compiled module. The package's metadata is in pyproject.toml."""

from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

kernel = Extension(
    "core._kernel",
    ["core/kernel/kernel.pyx"],
    depends=sorted(str(path) for path in Path("core/kernel").iterdir()),
    include_dirs=["core/kernel"],
    # Fused multiply-adds would make the state's last bits depend on the processor.
    extra_compile_args=["-O3", "-g0", "-ffp-contract=off", "-fno-trapping-math"],
)
setup(ext_modules=cythonize([kernel], build_dir="build"))
