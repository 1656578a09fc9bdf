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

/* In a virtual machine Linux may take an idle core for a busy one, and wake a thread on its waker's own. */
#ifdef __linux__
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>
#define this_thread() syscall(SYS_gettid)
static inline void keep_apart(long thread, int* avoided) {
    cpu_set_t cores;
    int core = sched_getcpu();
    if (!thread || core < 0 || core == *avoided || sched_getaffinity(0, sizeof(cores), &cores)) return;
    *avoided = core;
    CPU_CLR(core, &cores);
    if (CPU_COUNT(&cores) && !syscall(SYS_tgkill, getpid(), thread, 0))  /* it is not ours after a fork */
        sched_setaffinity(thread, sizeof(cores), &cores);
}
#else
#define this_thread() 0
#define keep_apart(thread, avoided) ((void)0)
#endif
