// System calls that write into a page of hot code succeed in full, and the new code runs.
#include "guest.h"
#include <linux/aio_abi.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/uio.h>

static void read_asynchronously(struct constant *code, struct constant next) {
    int file = memfd_create("next", 0);
    aio_context_t context = 0;
    REQUIRE(write(file, &next, sizeof next) > 0);
    if (syscall(SYS_io_setup, 1, &context) < 0) return;
    struct iocb request = {.aio_fildes = file, .aio_buf = (uintptr_t)code, .aio_nbytes = sizeof next};
    struct io_event event;
    SHOW(syscall(SYS_io_submit, context, 1, &(struct iocb *){&request}));
    SHOW(syscall(SYS_io_getevents, context, 1, 1, &event, NULL) == 1 ? event.res : 0);
}

// A thread that runs `mov $60, %eax; syscall` has its end announced on the same page.
static void announce_exit(char *page) {
    enum { THREAD = CLONE_VM | CLONE_THREAD | CLONE_SIGHAND | CLONE_CHILD_CLEARTID };
    volatile int *is_alive = memset(page + 128, 1, sizeof(int));
    void *body = memcpy(page + 64, "\xb8\x3c\0\0\0\x0f\x05", 7);
    REQUIRE(clone(body, (char *)pages(1, READ_WRITE) + PAGE, THREAD, NULL, NULL, NULL, is_alive) > 0);
    while (*is_alive) sched_yield();
}

int main(void) {
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    for (int way = 0; way < 10; way++) {
        char *before = pages(2, ANYTHING), *page = before + PAGE;
        struct constant *code = (void *)page, next = CONSTANT(100 + way);
        struct iovec from = {&next, sizeof next}, to = {code, sizeof next};
        *code = CONSTANT(1);
        call_often(code, HOT / 10);
        if (way < 4) REQUIRE(write(ends[1], &next, sizeof next) == sizeof next);
        switch (way) {
            case 0: SHOW(read(ends[0], code, sizeof next)); break;
            case 1: SHOW(readv(ends[0], (struct iovec[]){{before, 0}, to}, 2)); break;
            case 2: SHOW(recvmsg(ends[0], &(struct msghdr){.msg_iov = &to, .msg_iovlen = 1}, 0)); break;
            case 3: SHOW(ioctl(ends[0], FIONREAD, page + 1)), SHOW(read(ends[0], before, 6)); break;
            case 4: SHOW(process_vm_writev(getpid(), &from, 1, &to, 1, 0)); break;
            case 5: SHOW(pwrite(open("/proc/self/mem", O_RDWR), &next, sizeof next, (off_t)code)); break;
            case 6: SHOW(wait4(fork() ?: (_exit(3), 0), (int *)(page + 1), 0, NULL) > 0); break;
            case 7: SHOW(syscall(SYS_rt_sigprocmask, SIG_BLOCK, NULL, page + 64, 8)); break;
            case 8: read_asynchronously(code, next); break;
            case 9: announce_exit(page); break;
        }
        SHOW(call_often(code, HOT / 10));
    }
}
