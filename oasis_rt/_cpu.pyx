"""What this processor can do."""

cdef extern from *:
    """
    #if defined(_MSC_VER) && defined(_M_X64)
    #include <windows.h>
    #define cpu_has_avx2() IsProcessorFeaturePresent(40 /* PF_AVX2_INSTRUCTIONS_AVAILABLE */)
    #define cpu_has_avx512() IsProcessorFeaturePresent(41 /* PF_AVX512F_INSTRUCTIONS_AVAILABLE */)
    #elif defined(__GNUC__) && defined(__x86_64__)
    #define cpu_has_avx2() __builtin_cpu_supports("avx2")
    #define cpu_has_avx512() (__builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") \\
                              && __builtin_cpu_supports("avx512vl"))
    #else
    #define cpu_has_avx2() 0
    #define cpu_has_avx512() 0
    #endif
    """
    int cpu_has_avx2()
    int cpu_has_avx512()


def has_avx2():
    return cpu_has_avx2() != 0


def has_avx512():
    return cpu_has_avx512() != 0
