// Backtracking, a heap sort and a checksum, written with small functions as people write C.
#include <stdio.h>
#include <stdlib.h>

enum { BOARD = 10, VALUES = 400000 };

static int attacks(int row, int column, int other_row, int other_column) {
    return column == other_column || abs(row - other_row) == abs(column - other_column);
}

static int is_safe(const int *columns, int row, int column) {
    for (int earlier = 0; earlier < row; earlier++) {
        if (attacks(row, column, earlier, columns[earlier])) return 0;
    }
    return 1;
}

static long place(int *columns, int row) {
    long ways = row == BOARD;
    for (int column = 0; column < BOARD && row < BOARD; column++) {
        columns[row] = column;
        if (is_safe(columns, row, column)) ways += place(columns, row + 1);
    }
    return ways;
}

static void swap(unsigned *one, unsigned *other) {
    unsigned kept = *one;
    *one = *other;
    *other = kept;
}

static void sift(unsigned *values, int parent, int count) {
    for (int child; (child = 2 * parent + 1) < count; parent = child) {
        if (child + 1 < count && values[child + 1] > values[child]) child++;
        if (values[parent] >= values[child]) return;
        swap(&values[parent], &values[child]);
    }
}

static unsigned rotate(unsigned value, int by) { return value << by | value >> (32 - by); }
static unsigned mix(unsigned sum, unsigned value) { return rotate(sum ^ value, 13) * 5 + 0x3c6ef372; }

int main(void) {
    static unsigned values[VALUES];
    int columns[BOARD];
    long ways = 0;
    for (int round = 0; round < 10; round++) ways += place(columns, 0);
    unsigned sum = 1;
    for (int round = 0; round < 2; round++) {
        for (int at = 0; at < VALUES; at++) values[at] = sum = mix(sum, at);
        for (int at = VALUES / 2; at-- > 0;) sift(values, at, VALUES);
        for (int end = VALUES; --end > 0; sift(values, 0, end)) swap(&values[0], &values[end]);
    }
    for (int at = 0; at < 50 * VALUES; at++) sum = mix(sum, values[at % VALUES]);
    printf("%ld %u\n", ways, sum);
}
