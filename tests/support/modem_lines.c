// Preloaded, it gives a pty modem lines: each change of one is written to the port as R, r, D or d.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdarg.h>
#include <sys/ioctl.h>
#include <unistd.h>

int ioctl(int port, unsigned long request, ...) {
  va_list rest;
  va_start(rest, request);
  int *bits = va_arg(rest, int *);
  va_end(rest);
  if (request != TIOCMBIS && request != TIOCMBIC)
    return ((int (*)(int, unsigned long, ...))dlsym(RTLD_NEXT, "ioctl"))(port, request, bits);
  return write(port, &"rRdD"[2 * (*bits == TIOCM_DTR) + (request == TIOCMBIS)], 1) == 1 ? 0 : -1;
}
