// Makes Linux treat sockets and file locks as macOS, FreeBSD or Windows does. It is loaded with LD_PRELOAD.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))
enum { BSD_SHLOCK = 0x10, BSD_EXLOCK = 0x20, WINDOWS_EXCLUSIVE = 0x10000000 };

static int is(const char *platform) { return strcmp(getenv("PLATFORM"), platform) == 0; }

// A short queue is quick to fill.
int listen(int socket, int backlog) { return REAL(listen)(socket, 4); }

int connect(int socket, const struct sockaddr *address, socklen_t length) {
  int result = REAL(connect)(socket, address, length);
  if (result < 0 && errno == EAGAIN && (is("darwin") || is("freebsd"))) errno = ECONNREFUSED;
  return result;
}

int open64(const char *path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  int mode = va_arg(rest, int);
  va_end(rest);
  int file = REAL(open64)(path, flags & ~(BSD_SHLOCK | BSD_EXLOCK | WINDOWS_EXCLUSIVE), mode);
  int lock = flags & BSD_EXLOCK ? LOCK_EX : flags & BSD_SHLOCK ? LOCK_SH : 0;
  if (lock && flags & O_NONBLOCK) lock |= LOCK_NB;
  if (is("win32")) lock = (flags & WINDOWS_EXCLUSIVE ? LOCK_EX : LOCK_SH) | LOCK_NB;
  if (file < 0 || !lock || flock(file, lock) == 0) return file;
  close(file);
  errno = is("win32") ? EBUSY : EAGAIN;
  return -1;
}
