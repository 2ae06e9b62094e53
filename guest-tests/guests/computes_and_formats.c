// An ordinary program, which tests also link statically and against other C libraries.
// ends: exit 3
#include "guest.h"
#include <math.h>

static __thread int comparisons;

static int ascending(const void *left, const void *right) {
    comparisons++;
    return *(const int *)left - *(const int *)right;
}

static void *sort(void *numbers) { return qsort(numbers, 2000, sizeof(int), ascending), numbers; }

int main(void) {
    int *numbers = calloc(2000, sizeof *numbers);
    for (int i = 0; i < 2000; i++) numbers[i] = i * 7919 % 2003;
    join(spawn(sort, numbers));
    printf("%d %.6f %d\n", numbers[1000], log(numbers[1999]), comparisons);
    return 3;
}
