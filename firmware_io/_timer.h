// What the timer needs of the system. A function that returns int gives 0, PORT_STALLED or a system error.
#pragma once

#include <stdint.h>

#define PORT_STALLED (-1)

#ifdef _WIN32

#ifndef WIN32_LEAN_AND_MEAN
#define WIN32_LEAN_AND_MEAN
#endif
#include <windows.h>

#define COARSE_WAIT 0.016  // seconds by which a wait for a lock may overshoot

// pyserial opens the port for overlapped use, and sets the timeout after which the driver ends a write.
static int port_write(intptr_t port, const unsigned char *data, int size) {
  OVERLAPPED request = {0};
  DWORD written = 0, error = 0;
  request.hEvent = CreateEventW(NULL, TRUE, FALSE, NULL);
  if (!request.hEvent) return (int)GetLastError();
  if (!WriteFile((HANDLE)port, data, (DWORD)size, NULL, &request)) error = GetLastError();
  if (!error || error == ERROR_IO_PENDING)
    error = GetOverlappedResult((HANDLE)port, &request, &written, TRUE) ? 0 : GetLastError();
  CloseHandle(request.hEvent);
  if (error && error != ERROR_SEM_TIMEOUT && error != ERROR_TIMEOUT) return (int)error;
  return written == (DWORD)size ? 0 : PORT_STALLED;
}

static int port_switch(intptr_t port, int dtr, int asserted) {
  DWORD change = dtr ? (asserted ? SETDTR : CLRDTR) : (asserted ? SETRTS : CLRRTS);
  return EscapeCommFunction((HANDLE)port, change) ? 0 : (int)GetLastError();
}

static void nap(double seconds) {
  // 2 is CREATE_WAITABLE_TIMER_HIGH_RESOLUTION, which Windows 10 has had since version 1803.
  HANDLE timer = CreateWaitableTimerExW(NULL, NULL, 2, TIMER_ALL_ACCESS);
  LARGE_INTEGER due;
  due.QuadPart = -(LONGLONG)(seconds * 1e7) - 1;
  if (timer && SetWaitableTimer(timer, &due, 0, NULL, NULL, FALSE))
    WaitForSingleObject(timer, INFINITE);
  else
    Sleep(1);
  if (timer) CloseHandle(timer);
}

static void ask_for_priority(void) { SetThreadPriority(GetCurrentThread(), THREAD_PRIORITY_TIME_CRITICAL); }

#else

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <time.h>
#include <unistd.h>

#define COARSE_WAIT 0.0

static int port_write(intptr_t port, const unsigned char *data, int size) {
  ssize_t written;
  do written = write((int)port, data, (size_t)size);
  while (written < 0 && errno == EINTR);
  if (written < 0 && errno != EAGAIN) return errno;
  return written == size ? 0 : PORT_STALLED;
}

static int port_switch(intptr_t port, int dtr, int asserted) {
  int bit = dtr ? TIOCM_DTR : TIOCM_RTS;
  return ioctl((int)port, asserted ? TIOCMBIS : TIOCMBIC, &bit) ? errno : 0;
}

static void nap(double seconds) {
  struct timespec span = {0, (long)(seconds * 1e9)};
  nanosleep(&span, NULL);
}

// Most users may not, and then the thread keeps its usual priority.
static void ask_for_priority(void) {
  struct sched_param lowest = {0};
  lowest.sched_priority = sched_get_priority_min(SCHED_FIFO);
  pthread_setschedparam(pthread_self(), SCHED_FIFO, &lowest);
}

#endif
