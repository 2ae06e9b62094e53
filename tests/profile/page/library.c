// Spends its time in the C library, from a line that has many callees and some markup.
#include <stdio.h>
#include <unistd.h>

int main(void) {
    char text[64];
    for (int round = 0; round < 2000; round++)
        snprintf(text, sizeof text, "</script><img src=x>%d", round), getpid(), getppid(), getuid(), getgid();
    return 0;
}
