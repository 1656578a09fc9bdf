"""Choose among the builds of the kernels. OASIS_RT_SIMD=plain or avx2 sets the widest that may be used."""

import os
from collections.abc import MutableSequence
from pathlib import Path

from oasis_rt._cpu import has_avx2, has_avx512


def _usable_builds() -> list[str]:
    """From narrow to wide."""
    builds = ["avx2", "avx512"][: has_avx2() + has_avx512()]
    return builds[: {"plain": 0, "avx2": 1}.get(os.environ.get("OASIS_RT_SIMD", ""))]


VECTOR_BUILDS = _usable_builds()


def prefer_vector_kernels(package_path: MutableSequence[str]) -> None:
    """Given a package's `__path__`, let its vector kernels shadow the plain ones of the same name."""
    package_path[:0] = [str(Path(package_path[0], f"_{build}")) for build in reversed(VECTOR_BUILDS)]
