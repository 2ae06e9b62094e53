// With 32-bit addressing, the word that a bit position selects is found modulo 4 GiB.
#include "guest.h"

int main(void) {
    uint32_t *last = (uint32_t *)0xfffffffc;
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE;
    REQUIRE(mmap((char *)(last + 1) - PAGE, PAGE, READ_WRITE, flags, -1, 0) != MAP_FAILED);
    for (int turn = 0; turn <= HOT; turn++) __asm__ volatile("btc %0, (%k1)" ::"r"(-1), "r"(0L) : "memory");
    __asm__ volatile("addr32 bts %0, 0" ::"r"(-32) : "memory");
    SAY("%x", *last);
}
