"""Compile the Cython kernels, and install `hooks` and `firmware_io` inside `oasis_rt`.

A kernel whose source has the line `# build: avx2` is compiled a second time, into an `_avx2`
folder beside it, and likewise for `avx512`; `oasis_rt._simd` picks one at import.
OASIS_RT_NATIVE=1 compiles each kernel only once, for this processor alone, which takes half as long.
OASIS_RT_DEBUG=1 turns on bounds checks.
"""

import os
import re
import shutil
import sysconfig
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup
from setuptools.command.build_ext import build_ext

DEBUG = os.environ.get("OASIS_RT_DEBUG") == "1"
IS_X86 = sysconfig.get_platform().endswith(("x86_64", "amd64"))  # the target, which may not be this machine
RUNTIME = "oasis_rt._cython"  # Cython's own support code, compiled once and not into every kernel
IS_NATIVE = IS_X86 and os.name == "posix" and os.environ.get("OASIS_RT_NATIVE") == "1"
VECTOR_SETS = ("avx2", "avx512") if IS_X86 else ()
MAPPED = {"oasis_rt.hooks": "hooks", "oasis_rt.firmware_io": "firmware_io"}
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": DEBUG,
    "initializedcheck": DEBUG,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}
# Where a C function starts that only handles Python objects. To optimise those would double the build's time.
GLUE = re.compile(
    r"""^static\ (?=(?:int|void|PyObject\ \*)\ ?__pyx_(?:
        (?:pw|tp)_\w+\(                                     # argument parsers, and the slots of types
      | pf_\w+__c?init__\(                                  # constructors
      | pf_\w+\(.*\{\n(?:(?!\}|\ *(?:for|while)\ \().*\n)*\}  # any other `def`, if it has no loop
    ))""",
    re.MULTILINE | re.VERBOSE,
)
# Multiplies and adds are never fused, so that all builds round alike. Python's own flags let
# signed sums wrap, which keeps loops with an offset in their index from being vectorised.
GCC_FLAGS = {
    "always": ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math", "-fno-wrapv"],
    "glue": ['-DCYTHON_SMALL_CODE=__attribute__((optimize("O0")))'],
    "runtime": ["-O1"],
    "native": ["-march=native", "-mprefer-vector-width=512"],
    "avx2": ["-mavx2"],
    "avx512": ["-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"],
}
MSVC_FLAGS = {
    "always": ["/O2"],
    "glue": ["/DCYTHON_SMALL_CODE="],  # Cython would define it only after its first use
    "runtime": [],
    "avx2": ["/arch:AVX2"],
    "avx512": ["/arch:AVX512"],
}


def wants(source: Path, feature: str) -> bool:
    return f"# build: {feature}" in source.read_text(encoding="utf-8").splitlines()


def kernel(source: Path) -> Extension:
    *package, name = source.with_suffix("").parts
    if package[0] in MAPPED.values():
        package.insert(0, "oasis_rt")
    headers = [str(path) for path in (*Path("oasis_rt").glob("*.h"), *source.parent.glob("*.h"))]
    folders = ["oasis_rt", str(source.parent)]
    return Extension(".".join([*package, name]), [str(source)], include_dirs=folders, depends=headers)


def builds_of(kernel: Extension, source: Path) -> list[Extension]:
    """The plain build of one kernel, followed by its vector builds."""
    package, _, name = kernel.name.rpartition(".")
    generated = Path(kernel.sources[0])
    code = GLUE.sub("static CYTHON_SMALL_CODE ", generated.read_text(encoding="utf-8"))

    def build(module: str, *vectors: str) -> Extension:
        own = generated.with_stem("_".join([name, *(vectors or ["plain"])]))  # for its own object file
        own.write_text(code, encoding="utf-8")
        shutil.copystat(generated, own)
        extension = Extension(module, [str(own)], include_dirs=kernel.include_dirs, depends=kernel.depends)
        extension.features = ["glue", *vectors]
        return extension

    vector_sets = [each for each in VECTOR_SETS if wants(source, each)]
    if IS_NATIVE and vector_sets:
        return [build(kernel.name, "native")]
    return [build(kernel.name), *(build(f"{package}._{each}.{name}", each) for each in vector_sets)]


def extensions(sources: list[Path]) -> list[Extension]:
    runtime, *kernels = cythonize(
        [Extension(RUNTIME, [RUNTIME.replace(".", "/") + ".c"]), *map(kernel, sources)],
        build_dir="build/cython",
        compiler_directives=DIRECTIVES,
        shared_utility_qualified_name=RUNTIME,
        nthreads=min(os.cpu_count() or 1, len(sources)),
    )
    runtime.features = ["runtime"]
    builds = [runtime, *(build for pair in zip(kernels, sources, strict=True) for build in builds_of(*pair))]
    return sorted(builds, key=lambda build: -Path(build.sources[0]).stat().st_size)  # the longest first


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        msvc = self.compiler.compiler_type == "msvc"
        flags = dict(MSVC_FLAGS if msvc else GCC_FLAGS)
        if not msvc and sysconfig.get_platform() == "win-amd64":  # MinGW does not align vectors on the stack
            flags["always"] = [*flags["always"], "-Wa,-muse-unaligned-vector-move"]
        for extension in self.extensions:
            extension.extra_compile_args = [f for key in ("always", *extension.features) for f in flags[key]]
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def copy_extensions_to_source(self) -> None:
        for extension in self.extensions:
            folder = Path(*extension.name.split(".")[:-1])
            if set(VECTOR_SETS) & set(extension.features):
                folder.mkdir(exist_ok=True)
            for name in VECTOR_SETS if "native" in extension.features else ():  # they would shadow it
                shutil.rmtree(folder / f"_{name}", ignore_errors=True)
        super().copy_extensions_to_source()


if __name__ == "__main__":
    kernels = sorted(pyx for folder in ("oasis_rt", *MAPPED.values()) for pyx in Path(folder).rglob("*.pyx"))
    nested = [f"{name}.{child}" for name, folder in MAPPED.items() for child in find_packages(folder)]
    setup(
        packages=[*find_packages(include=["oasis_rt", "oasis_rt.*"]), *MAPPED, *nested],
        package_dir={"oasis_rt": "oasis_rt", **MAPPED},
        include_package_data=False,
        package_data={"": ["py.typed", "*.pyi", "assets/*", "matlab/*.m", "arduino/*/*"]},
        ext_modules=extensions(kernels),
        cmdclass={"build_ext": BuildKernels},
    )
