# Arithmetic on rows of float32, shared by the kernels. Sums are kept lane by lane, so that they
# vectorise without reordering, and every build rounds alike.

from libc.string cimport memcpy, memset

include "_buffers.pxi"
include "_prefetch.pxi"

cdef enum:
    LANES = 8

cdef extern from *:
    """
    #ifdef __AVX2__
    #include <immintrin.h>
    #endif
    /* Keeps a loop over the lanes whole until the vectoriser has seen it. */
    #if defined(__GNUC__) && !defined(__clang__)
    #define EACH(first, stop) _Pragma("GCC unroll 1") for (int j = first; j < stop; j++)
    #else
    #define EACH(first, stop) for (int j = first; j < stop; j++)
    #endif
    #define EACH_LANE EACH(0, 8)
    #ifdef __AVX512F__
    #define IN_TWO_SETS(work) EACH(0, 16) work;
    #else
    #define IN_TWO_SETS(work) EACH(0, 8) work; EACH(8, 16) work;
    #endif
    static inline void add_products(float* __restrict lanes, const float* __restrict a,
                                    const float* __restrict b) { EACH_LANE lanes[j] += a[j] * b[j]; }
    static inline void add_scaled(float* __restrict out, const float* __restrict a, float scale) {
        EACH_LANE out[j] += scale * a[j];
    }
    static inline void add_two_products(float* __restrict lanes, const float* __restrict a,
                                        const float* __restrict b) { IN_TWO_SETS(lanes[j] += a[j] * b[j]) }
    static inline void add_two_sets(float* __restrict lanes, const float* __restrict a) {
        IN_TWO_SETS(lanes[j] += a[j])
    }
    static inline void multiply(float* __restrict out, const float* __restrict a,
                                const float* __restrict b) { EACH_LANE out[j] = a[j] * b[j]; }
    static inline void blend_two_sets(float* __restrict out, const float* __restrict rows, int gap,
                                      const float* __restrict scales) {
        IN_TWO_SETS(out[j] = scales[0] * rows[j] + scales[1] * rows[gap + j] + scales[2] * rows[2 * gap + j])
    }
    static inline void scale_where_seen(float* __restrict out, const float* __restrict image, float scale) {
        EACH_LANE out[j] *= image[j] == image[j] ? scale : 0.0f;
    }
    static inline void add_where_seen(float* __restrict sums, float* __restrict seen,
                                      const float* __restrict weights, const float* __restrict image) {
        EACH_LANE sums[j] += weights[j] * (image[j] == image[j] ? image[j] : 0.0f);
        EACH_LANE seen[j] += weights[j] * (image[j] == image[j] ? 1.0f : 0.0f);
    }
    static inline void part_lanes(const float* __restrict pairs, float* __restrict even,
                                  float* __restrict odd) {
    #ifdef __AVX2__  /* the compiler would permute whole vectors, which AMD's processors do slowly */
        __m256 a = _mm256_loadu2_m128(pairs + 8, pairs), b = _mm256_loadu2_m128(pairs + 12, pairs + 4);
        _mm256_storeu_ps(even, _mm256_shuffle_ps(a, b, 0x88));
        _mm256_storeu_ps(odd, _mm256_shuffle_ps(a, b, 0xDD));
    #else
        EACH_LANE even[j] = pairs[2 * j], odd[j] = pairs[2 * j + 1];
    #endif
    }
    static inline void sum_pairs(float* __restrict out, const float* __restrict pairs) {
        float even[8], odd[8];
        part_lanes(pairs, even, odd);
        EACH_LANE out[j] = even[j] + odd[j];
    }
    static inline void sum_moved_pairs(float* __restrict out, const float* __restrict pairs, float by) {
        float first[8], second[8], third[8];
        part_lanes(pairs, first, second), part_lanes(pairs + 1, second, third);
        EACH_LANE out[j] = (1 - by) * first[j] + by * third[j] + second[j];
    }
    static inline float total(const float* lanes) {
    #if defined(__GNUC__)  /* the same sum, which the compiler does not find by itself */
        typedef float four __attribute__((vector_size(16), aligned(4), may_alias));
        four halves = *(const four*)lanes + *(const four*)(lanes + 4);
    #else
        float halves[4];
        for (int j = 0; j < 4; j++) halves[j] = lanes[j] + lanes[j + 4];
    #endif
        return (halves[0] + halves[2]) + (halves[1] + halves[3]);
    }
    static inline void two_dots(int n, const float* __restrict shared, const float* __restrict a,
                                const float* __restrict b, float* with_a, float* with_b) {
        float first[16], second[16];
        IN_TWO_SETS((first[j] = shared[j] * a[j], second[j] = shared[j] * b[j]))
        for (int i = 16; i < n; i += 16) {
            IN_TWO_SETS((first[j] += shared[i + j] * a[i + j], second[j] += shared[i + j] * b[i + j]))
        }
        add_scaled(first, first + 8, 1), add_scaled(second, second + 8, 1);
        *with_a = total(first), *with_b = total(second);
    }
    """
    ctypedef float* Row "float* __restrict"  # promises no overlap, so that loops vectorise
    const float ONE "1.0f"  # a plain literal would make Cython do the sum in double precision
    const float HALF "0.5f"
    float total(float* lanes) noexcept nogil
    void add_products(float* lanes, float* a, float* b) noexcept nogil
    void add_scaled(float* out, float* a, float scale) noexcept nogil
    void add_two_products(float* lanes, float* a, float* b) noexcept nogil
    void add_two_sets(float* lanes, float* a) noexcept nogil
    void two_dots(int n, float* shared, float* a, float* b, float* with_a, float* with_b) noexcept nogil
    void multiply(float* out, float* a, float* b) noexcept nogil
    void blend_two_sets(float* out, float* rows, int gap, float* scales) noexcept nogil
    void part_lanes(float* pairs, float* even, float* odd) noexcept nogil
    void sum_pairs(float* out, float* pairs) noexcept nogil
    void sum_moved_pairs(float* out, float* pairs, float by) noexcept nogil
    void scale_where_seen(float* out, float* image, float scale) noexcept nogil
    void add_where_seen(float* sums, float* seen, float* weights, float* image) noexcept nogil


cdef inline int padded(int n) noexcept nogil:
    return (n + LANES - 1) // LANES * LANES


cdef inline float larger(float a, float b) noexcept nogil:
    """`b` if `a` is NaN."""
    return a if a > b else b


cdef inline float smaller(float a, float b) noexcept nogil:
    """`b` if `a` is NaN."""
    return a if a < b else b


cdef inline void add_values(int n, Row out, Row values, float scale) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] += scale * values[i]


cdef inline void add_row(int n, Row out, Row values, float scale) noexcept nogil:
    """`n` is a multiple of LANES, here and below."""
    cdef int i
    for i in range(n // LANES):
        add_scaled(out + i * LANES, values + i * LANES, scale)


cdef inline float row_dot(int n, float* a, float* b) noexcept nogil:
    """Four sets of lanes, so that no addition waits for the one before."""
    cdef float lanes[4 * LANES]
    cdef int i, k
    memset(lanes, 0, sizeof(lanes))
    for i in range(n // (4 * LANES)):
        for k in range(0, 4, 2):
            add_two_products(lanes + k * LANES, a + (4 * i + k) * LANES, b + (4 * i + k) * LANES)
    for i in range(n // (4 * LANES) * 4, n // LANES):
        add_products(lanes, a + i * LANES, b + i * LANES)
    return total_of_four(lanes)


cdef inline float row_sum(int n, float* values) noexcept nogil:
    cdef float lanes[4 * LANES]
    cdef int i, k
    memset(lanes, 0, sizeof(lanes))
    for i in range(n // (4 * LANES)):
        for k in range(0, 4, 2):
            add_two_sets(lanes + k * LANES, values + (4 * i + k) * LANES)
    for i in range(n // (4 * LANES) * 4, n // LANES):
        add_scaled(lanes, values + i * LANES, 1)
    return total_of_four(lanes)


cdef inline float total_of_four(float* lanes) noexcept nogil:
    add_scaled(lanes, lanes + LANES, 1)
    add_scaled(lanes + 2 * LANES, lanes + 3 * LANES, 1)
    add_scaled(lanes, lanes + 2 * LANES, 1)
    return total(lanes)


cdef inline float squared(float value) noexcept nogil:
    return value * value


cdef inline float or_zero(float value) noexcept nogil:
    return value if value == value else 0


cdef inline double clamp(double value, double one_end, double other_end) noexcept nogil:
    return min(max(value, min(one_end, other_end)), max(one_end, other_end))


cdef inline float* start_of(array) except NULL:
    return <float*>data_of(array, sizeof(float))


cdef inline float highest(int n, float* values) noexcept nogil:
    """Or 0, if all are negative. Positive values sort as their bits do, and whole numbers vectorise."""
    cdef int i, own, bits = 0
    cdef float value
    for i in range(n):
        memcpy(&own, values + i, sizeof(float))
        bits = max(bits, own)
    memcpy(&value, &bits, sizeof(float))
    return value


cdef inline float ranked(int n, float* magnitudes, int rank) noexcept nogil:
    """The value with `rank` others below it. None is negative, so they sort as their bits do."""
    cdef int i, below, own, bit, bits = 0
    cdef float value
    for bit in range(30, -1, -1):
        below = 0
        for i in range(n):
            memcpy(&own, magnitudes + i, sizeof(float))
            below += own < bits + (1 << bit)
        bits += (below <= rank) << bit
    memcpy(&value, &bits, sizeof(float))
    return value


cdef inline float robust_spread(int n, float* magnitudes) noexcept nogil:
    """The standard deviation of values centred on zero, from their median magnitude."""
    return 1.4826 * ranked(n, magnitudes, n // 2)
