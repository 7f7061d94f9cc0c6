// Loaded with LD_PRELOAD, this appends a line to the file $RECORD_TO for each change under $RECORD_UNDER and
// for each write to standard output. recording.ts reads them. With $KILL_AT_SYNC set to N, the process is
// killed just before its Nth sync of a directory.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

// Makes the call and, if it succeeds, runs `record`. One thread at a time, so that the lines are in order.
#define RECORDED(wanted, call, record) \
  if (!(wanted)) return call;          \
  pthread_mutex_lock(&mutex);          \
  ssize_t result = call;               \
  int error = errno;                   \
  if (result >= 0) record;             \
  fflush(out);                         \
  pthread_mutex_unlock(&mutex);        \
  errno = error;                       \
  return result

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static FILE *out;

__attribute__((constructor)) static void start(void) { out = fopen(getenv("RECORD_TO"), "ae"); }

// Locks end with the power, and SQLite builds the WAL's index again, so neither is recorded.
static int watched(const char *path) {
  const char *root = getenv("RECORD_UNDER");
  return strncmp(path, root, strlen(root)) == 0 && !strstr(path, "lock") && !strstr(path, "-shm");
}

static int path_of(int file, char path[PATH_MAX]) {
  char link[32];
  snprintf(link, sizeof link, "/proc/self/fd/%d", file);
  ssize_t length = readlink(link, path, PATH_MAX - 1);
  path[length < 0 ? 0 : length] = 0;
  return watched(path);
}

static int watched_file(int file) {
  char path[PATH_MAX];
  return path_of(file, path);
}

static unsigned long inode_of(int file) {
  struct stat status;
  fstat(file, &status);
  return status.st_ino;
}

// An offset of -1 means that the write has just moved the file's position.
static void record_write(int file, const struct iovec *pieces, ssize_t length, off_t offset) {
  if (file == STDOUT_FILENO) fprintf(out, "say ");
  else fprintf(out, "write %lu %ld ", inode_of(file), offset < 0 ? lseek(file, 0, SEEK_CUR) - length : offset);
  for (; length > 0; pieces++)
    for (size_t at = 0; at < pieces->iov_len && length > 0; at++, length--)
      fprintf(out, "%02x", ((unsigned char *)pieces->iov_base)[at]);
  fprintf(out, "\n");
}

ssize_t write(int file, const void *data, size_t size) {
  struct iovec piece = {(void *)data, size};
  RECORDED(file == STDOUT_FILENO || watched_file(file), REAL(write)(file, data, size),
           record_write(file, &piece, result, -1));
}

ssize_t pwrite64(int file, const void *data, size_t size, off64_t offset) {
  struct iovec piece = {(void *)data, size};
  RECORDED(watched_file(file), REAL(pwrite64)(file, data, size, offset), record_write(file, &piece, result, offset));
}

int open64(const char *path, int flags, ...) {
  va_list rest;
  va_start(rest, flags);
  int mode = va_arg(rest, int);
  va_end(rest);
  RECORDED(flags & O_CREAT && watched(path) && access(path, F_OK) != 0, REAL(open64)(path, flags, mode),
           fprintf(out, "create %s %lu\n", path, inode_of(result)));
}

int ftruncate64(int file, off64_t size) {
  RECORDED(watched_file(file), REAL(ftruncate64)(file, size),
           fprintf(out, "truncate %lu %ld\n", inode_of(file), size));
}

int mkdir(const char *path, mode_t mode) {
  RECORDED(watched(path), REAL(mkdir)(path, mode), fprintf(out, "mkdir %s\n", path));
}

int rename(const char *from, const char *to) {
  RECORDED(watched(to), REAL(rename)(from, to), fprintf(out, "rename %s %s\n", from, to));
}

int unlink(const char *path) { RECORDED(watched(path), REAL(unlink)(path), fprintf(out, "unlink %s\n", path)); }

// The real disk need not be synced, because the test rebuilds it from the recording.
int fsync(int file) {
  static int directory_syncs;
  char path[PATH_MAX];
  struct stat status;
  if (!path_of(file, path) || fstat(file, &status) != 0) return REAL(fsync)(file);
  const char *kill_at = getenv("KILL_AT_SYNC");
  if (S_ISDIR(status.st_mode) && kill_at && ++directory_syncs == atoi(kill_at)) {
    pthread_mutex_lock(&mutex);
    kill(getpid(), SIGKILL);
  }
  RECORDED(1, 0, fprintf(out, "sync %s %lu\n", path, S_ISDIR(status.st_mode) ? 0 : inode_of(file)));
}

int fdatasync(int file) { return fsync(file); }
