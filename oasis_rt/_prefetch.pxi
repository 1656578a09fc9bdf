# For memory that is read in an order which the processor cannot foresee.

cdef extern from *:
    """
    #if defined(__GNUC__)  /* which drops a function that only prefetches, unless it has the empty `asm` */
    #define prefetch(address) do { __builtin_prefetch(address, 0, 2); __asm__ volatile(""); } while (0)
    #else
    #define prefetch(address) ((void)0)
    #endif
    """
    void prefetch(const void* address) noexcept nogil


cdef inline void prefetch_bytes(const void* start, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t line
    for line in range((count + 63) // 64):
        prefetch(<const char*>start + 64 * line)
