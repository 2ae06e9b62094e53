// A call keeps its result, and has its effect once, when its buffer's page comes to hold code while it waits.
#include "guest.h"
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/uio.h>

static int ends[2], watcher;
static char *page, *buffer;
static volatile pid_t waiter;

static void *wait_in(void *number) {
    struct iovec vector = {buffer, 8};
    waiter = gettid();
    switch ((long)number) {
        case SYS_read: return (void *)read(ends[0], buffer, 8);
        case SYS_readv: return (void *)readv(ends[0], &vector, 1);
        case SYS_recvmsg: return (void *)recvmsg(ends[0], &(struct msghdr){.msg_iov = &vector, .msg_iovlen = 1}, 0);
        default: return (void *)syscall(SYS_epoll_wait, watcher, buffer, 1, -1);
    }
}

static void *store_until_told(void *flag) {
    while (!*(volatile int *)flag) ++*(volatile char *)buffer;
    return NULL;
}

int main(void) {
    long calls[] = {SYS_read, SYS_readv, SYS_recvmsg, SYS_epoll_wait};
    for (int i = 0; i < 4; i++) {
        REQUIRE(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
        watcher = epoll_create1(0);
        REQUIRE(epoll_ctl(watcher, EPOLL_CTL_ADD, ends[0], &(struct epoll_event){EPOLLIN | EPOLLONESHOT}) == 0);
        // The page is not even executable when the call begins.
        page = memcpy(pages(1, READ_WRITE), &CONSTANT(i), sizeof(struct constant)), buffer = page + 100;
        waiter = 0;
        pthread_t thread = spawn(wait_in, (void *)calls[i]);
        while (!waiter) sched_yield();
        await_call(waiter, calls[i]);
        REQUIRE(mprotect(page, PAGE, ANYTHING) == 0 && call_often(page, HOT) == i);
        REQUIRE(write(ends[1], "A", 1) == 1 && write(ends[1], "BB", 2) == 2);
        long result = (long)join(thread);
        SAY("call %ld gives %ld and %d", calls[i], result, *buffer);
    }

    // A bad buffer costs one datagram, and no more.
    REQUIRE(call(memcpy(pages(1, ANYTHING), &CONSTANT(1), sizeof(struct constant))) == 1);
    SHOW(read(ends[0], pages(1, PROT_READ), 8));
    SHOW(recv(ends[0], buffer, 8, MSG_DONTWAIT));

    // The page is writable throughout, however its protection changes under the other thread's stores.
    int is_done = 0;
    pthread_t thread = spawn(store_until_told, &is_done);
    for (int i = 0; i < 3000; i++) {
        REQUIRE(mprotect(page, PAGE, ANYTHING) == 0 && call(page) == 3);
        if (i & 1) REQUIRE(mprotect(page, PAGE, READ_WRITE) == 0);
    }
    is_done = 1;
    join(thread);
}
