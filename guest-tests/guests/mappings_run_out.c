// Scattered code leaves the guest most of its mappings, and a guest that has used them all can still run new code.
#include "guest.h"

// vm.max_map_count is usually 65,530.
enum { SCATTERED = 6000, MANY = 58000, TOO_MANY = 70000, LATE = 20000 };

static int map_page(int number) {
    return mmap(NULL, PAGE, number & 1 ? PROT_READ : PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED;
}

int main(void) {
    char *scattered = pages(2 * SCATTERED, ANYTHING);
    struct constant *late = pages(LATE * sizeof *late / PAGE + 1, ANYTHING);
    long sum = 0;
    for (long i = 0; i < SCATTERED; i++) sum += call(memcpy(scattered + 2 * i * PAGE, &CONSTANT(i), sizeof *late));

    int mapped = 0;
    while (mapped < TOO_MANY && map_page(mapped)) mapped++;
    for (int i = 0; i < LATE; i++) late[i] = CONSTANT(i);
    for (int i = 0; i < LATE; i++) sum += call(&late[i]);
    SAY("many mappings %d, sum %ld", mapped > MANY, sum);
}
