// System calls that write into a page of hot code succeed in full, and the new code runs.
#include "guest.h"
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/uio.h>

int main(void) {
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    for (int way = 0; way < 8; way++) {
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
        }
        SHOW(call_often(code, HOT / 10));
    }
}
