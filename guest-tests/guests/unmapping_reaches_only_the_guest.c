// A guest may unmap, protect and discard every address that it has not mapped itself, and go on to run new code.
// flags: -static
#include "guest.h"

int main(void) {
    // A static program at a fixed address has nothing between its break and its stack but the vDSO and this page.
    char *own = pages(1, READ_WRITE), *low = (char *)(1l << 32);
    char *high = (char *)(((uintptr_t)&own & -PAGE) - (1 << 20));
    *own = 1;
    SHOW(mprotect(low, high - low, PROT_NONE));
    SHOW(madvise(low, own + PAGE - low, MADV_DONTNEED));
    SHOW(*own);
    SHOW(munmap(low, high - low));
    SHOW(msync(own, PAGE, MS_ASYNC));
    struct constant *code = pages(1, ANYTHING);
    *code = CONSTANT(5);
    SHOW(call_often(code, HOT));
}
