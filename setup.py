"""Compiles the native back end, once per instruction set. The package installs without it if that fails."""

import os
import platform
from glob import glob

from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

SOURCES = "crflayers/ops/native/src"
AVX2 = ["-mavx2", "-mfma", "-mbmi2"]
FLAGS = {"baseline": []}
if platform.machine().lower() in ("x86_64", "amd64"):
    FLAGS |= {"avx2": AVX2, "avx512": [*AVX2, "-mavx512f", "-mavx512vl", "-mavx512dq", "-mavx512bw"]}


class BuildPlainLibraries(build_ext):
    """The libraries are loaded with ctypes, and share one source file but not its object file."""

    def get_export_symbols(self, ext):
        return []

    def build_extension(self, ext):
        shared = self.build_temp
        self.build_temp = os.path.join(shared, ext.name)
        try:
            super().build_extension(ext)
        finally:
            self.build_temp = shared


setup(
    packages=[*find_packages(include=["crflayers*"]), "crflayers.configs", "crflayers.train", "crflayers.train.data"],
    package_dir={"crflayers": "crflayers", "crflayers.train": "train", "crflayers.configs": "configs"},
    ext_modules=[
        Extension(
            f"crflayers.ops.native._{name}",
            sources=[f"{SOURCES}/api.cpp"],
            depends=sorted(glob(f"{SOURCES}/*.h")),
            extra_compile_args=["-std=c++17", "-O3", "-g0", "-fvisibility=hidden", "-pthread", *flags],
            extra_link_args=["-pthread"],
            language="c++",
            optional=True,
            py_limited_api=True,
        )
        for name, flags in FLAGS.items()
    ],
    cmdclass={"build_ext": BuildPlainLibraries},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
