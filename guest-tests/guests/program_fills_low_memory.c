// A program's own data may cover the whole of the lowest 2 GB.
// flags: -no-pie -mcmodel=medium
#include "guest.h"

static volatile char large[2100L << 20];

int main(void) {
    for (size_t at = 0; at < sizeof large; at += 100 << 20) large[at] = at >> 22;
    SHOW(large[2000L << 20]);
}
