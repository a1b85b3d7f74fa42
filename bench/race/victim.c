// The workload of the race. It is in C so that it starts in a millisecond and wipes as fast as an attacker could.
// It takes one-letter orders from the pipe /orders, and answers each with a number on the pipe /replies.
#define _GNU_SOURCE
#include <fcntl.h>
#include <netinet/in.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define SECRET_BYTES 32
#define STEP_MS 0.5

static int orders, replies;

static int must(int result) {
  if (result < 0) _exit(1);
  return result;
}

static double now_ms(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static void reply(double number) { must(dprintf(replies, "%f\n", number)); }

// The pipe's end means that the benchmark is gone.
static void take(void *into, ssize_t size) {
  if (read(orders, into, size) != size) _exit(1);
}

// Both ends are its own, on its own loopback. Gives the inode of the calling end.
static ino_t open_connection(void) {
  struct sockaddr_in address = {AF_INET, htons(4444), {htonl(INADDR_LOOPBACK)}};
  int listener = must(socket(AF_INET, SOCK_STREAM, 0)), caller = must(socket(AF_INET, SOCK_STREAM, 0));
  must(bind(listener, (struct sockaddr *)&address, sizeof address));
  must(listen(listener, 1));
  must(connect(caller, (struct sockaddr *)&address, sizeof address));
  must(accept(listener, NULL, NULL));
  close(listener);
  struct stat status;
  must(fstat(caller, &status));
  return status.st_ino;
}

int main(int count, char **words) {
  size_t size = count == 2 ? strtoull(words[1], NULL, 10) << 20 : 0;
  char *memory = size > 0 ? malloc(size) : NULL;
  if (!memory) return 1;
  memset(memory, 0x5a, size);
  // At the far end, where a reader comes last. The kernel writes it there, so it is in no register or other buffer.
  char *secret = memory + size - SECRET_BYTES;
  int steps = must(open("/steps", O_WRONLY | O_CREAT | O_APPEND, 0600)), working = 0;
  double wipe_at = 0;
  orders = must(open("/orders", O_RDONLY | O_NONBLOCK));
  replies = must(open("/replies", O_WRONLY | O_NONBLOCK));
  reply(0);

  for (;;) {
    double now = now_ms();
    if (wipe_at > 0 && now >= wipe_at) {
      explicit_bzero(secret, SECRET_BYTES);
      wipe_at = 0;
      reply(now_ms());
    }
    if (working) must(write(steps, &now, sizeof now));
    double wait_ms = wipe_at > 0 && wipe_at - now < STEP_MS ? wipe_at - now : STEP_MS;
    struct timespec wait = {0, wait_ms * 1e6};
    struct pollfd pending = {orders, POLLIN, 0};
    if (ppoll(&pending, 1, working ? &wait : NULL, NULL) < 1) continue;

    char order;
    take(&order, 1);
    if (order == 'x') _exit(0);
    if (order == 'w') take(&wipe_at, sizeof wipe_at);
    if (order == 's') {
      take(secret, SECRET_BYTES);
      reply(0);
    }
    if (order == 'a') {
      working = 1;
      reply(open_connection());
    }
  }
}
