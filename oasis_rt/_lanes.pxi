# Arithmetic on rows of float32, shared by the kernels. Sums are kept lane by lane, so that they
# vectorise without reordering, and every build rounds alike.

cdef enum:
    LANES = 8

cdef extern from *:
    """
    /* Keeps a loop over the lanes whole until the vectoriser has seen it. */
    #if defined(__GNUC__) && !defined(__clang__)
    #define EACH_LANE _Pragma("GCC unroll 1") for (int j = 0; j < 8; j++)
    #else
    #define EACH_LANE for (int j = 0; j < 8; j++)
    #endif
    #if defined(__GNUC__)
    #define prefetch(address) __builtin_prefetch(address)
    #else
    #define prefetch(address) ((void)0)
    #endif
    static inline void add_products(float* __restrict lanes, const float* __restrict a,
                                    const float* __restrict b) { EACH_LANE lanes[j] += a[j] * b[j]; }
    static inline void add_scaled(float* __restrict out, const float* __restrict a, float scale) {
        EACH_LANE out[j] += scale * a[j];
    }
    static inline void multiply(float* __restrict out, const float* __restrict a,
                                const float* __restrict b) { EACH_LANE out[j] = a[j] * b[j]; }
    static inline void scale_where_seen(float* __restrict out, const float* __restrict image, float scale) {
        EACH_LANE out[j] *= image[j] == image[j] ? scale : 0.0f;
    }
    """
    ctypedef float* Row "float* __restrict"  # promises no overlap, so that loops vectorise
    const float ONE "1.0f"  # a plain literal would make Cython do the sum in double precision
    const float HALF "0.5f"
    void prefetch(float* address) noexcept nogil
    void add_products(float* lanes, float* a, float* b) noexcept nogil
    void add_scaled(float* out, float* a, float scale) noexcept nogil
    void multiply(float* out, float* a, float* b) noexcept nogil
    void scale_where_seen(float* out, float* image, float scale) noexcept nogil


cdef inline int padded(int n) noexcept nogil:
    return (n + LANES - 1) // LANES * LANES


cdef inline float larger(float a, float b) noexcept nogil:
    """`b` if `a` is NaN."""
    return a if a > b else b


cdef inline float smaller(float a, float b) noexcept nogil:
    """`b` if `a` is NaN."""
    return a if a < b else b


cdef inline float total(float* lanes) noexcept nogil:
    return ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6])) + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]))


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
    cdef float lanes[LANES]
    cdef int i
    for i in range(LANES):
        lanes[i] = 0
    for i in range(n // LANES):
        add_products(lanes, a + i * LANES, b + i * LANES)
    return total(lanes)


cdef inline float row_sum(int n, float* values) noexcept nogil:
    cdef float lanes[LANES]
    cdef int i
    for i in range(LANES):
        lanes[i] = 0
    for i in range(n // LANES):
        add_scaled(lanes, values + i * LANES, 1)
    return total(lanes)


cdef inline float squared(float value) noexcept nogil:
    return value * value
