/* Atomic operations and a clock, for two threads that hand work to each other. */

#ifdef _WIN32
#include <windows.h>
static inline double seconds(void) {
    LARGE_INTEGER count, rate;
    QueryPerformanceCounter(&count);
    QueryPerformanceFrequency(&rate);
    return (double)count.QuadPart / rate.QuadPart;
}
#else
#include <time.h>
static inline double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}
#endif

/* `peek` orders nothing: what it sees must be confirmed by one of the other two. */
#ifdef _MSC_VER
#define peek(at) (*(volatile long*)(at))
#define exchange(at, value) InterlockedExchange(at, value)
#define replace(at, old, value) (InterlockedCompareExchange(at, value, old) == (old))
#else
#define peek(at) __atomic_load_n(at, __ATOMIC_RELAXED)
#define exchange(at, value) __atomic_exchange_n(at, value, __ATOMIC_SEQ_CST)
#define replace(at, old, value) __sync_bool_compare_and_swap(at, old, value)
#endif
