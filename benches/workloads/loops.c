// Single hot loops, chosen by name.
#include <fcntl.h>
#include <math.h>
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

// For matmul and chunker.
static int rounds = 600;

static double nbody(void) {
    enum { BODIES = 32 };
    static struct { double x, y, z, vx, vy, vz; } body[BODIES];
    for (int i = 0; i < BODIES; i++) body[i].x = i, body[i].y = i * i % 13, body[i].z = i * 5 % 11;
    for (int step = 0; step < 100000; step++)
        for (int i = 0; i < BODIES; i++) {
            for (int j = 0; j < BODIES; j++) {
                double x = body[j].x - body[i].x, y = body[j].y - body[i].y, z = body[j].z - body[i].z;
                double distance = sqrt(x * x + y * y + z * z + 0.5), scale = 0.001 / (distance * distance * distance);
                body[i].vx += x * scale, body[i].vy += y * scale, body[i].vz += z * scale;
            }
            body[i].x += body[i].vx / 64, body[i].y += body[i].vy / 64, body[i].z += body[i].vz / 64;
        }
    return body[0].x;
}

__attribute__((target("avx2,fma"), optimize("O3"))) static double matmul(void) {
    enum { SIDE = 192 };
    static float left[SIDE][SIDE], right[SIDE][SIDE], product[SIDE][SIDE];
    for (int i = 0; i < SIDE * SIDE; i++) left[i / SIDE][i % SIDE] = i % 9, right[i / SIDE][i % SIDE] = i % 4 / 16.0f;
    for (int round = 0; round < rounds; round++)
        for (int i = 0; i < SIDE; i++)
            for (int k = 0; k < SIDE; k++)
                for (int j = 0; j < SIDE; j++) product[i][j] += left[i][k] * right[k][j];
    return product[5][7];
}

static double chunker(void) {
    static unsigned char data[1 << 20];
    static uint32_t gear[256];
    uint32_t state = 1, hash = 0, cuts = 0;
    for (size_t at = 0; at < sizeof data; at++) gear[at % 256] = state = state * 747796405 + 1, data[at] = state >> 24;
    for (int round = 0; round < rounds; round++)
        for (size_t at = 0; at < sizeof data; at++)
            if (((hash = hash >> 1 ^ gear[data[at]]) & 0x1fff) == 0) cuts += at, hash = round;
    return cuts;
}

// A least-squares line through a curve, in the x87's 80 bits.
static double extended(void) {
    enum { POINTS = 1000 };
    static double xs[POINTS];
    static long double ys[POINTS];
    long double slope = 0;
    for (int i = 0; i < POINTS; i++) xs[i] = i / (double)POINTS;
    for (int round = 0; round < 100000; round++) {
        long double products = 0, squares = 0;
        for (int i = 0; i < POINTS; i++) ys[i] = ((xs[i] * 0.1L - slope) * xs[i] + 0.7L) * xs[i] + 1;
        for (int i = 0; i < POINTS; i++) products += xs[i] * ys[i], squares += (long double)xs[i] * xs[i];
        slope = products / squares;
    }
    return slope;
}

// Each addition waits a cycle for the one before, so the time gives the clock's rate.
static double additions(void) {
    long sum = 0;
    for (long one = 1, round = 0; round < 20000000; round++) __asm__(".rept 100; add %1, %0; .endr" : "+r"(sum) : "r"(one));
    return sum;
}

static double many_getppid(void) {
    long valid = 0;
    for (int i = 0; i < 4000000; i++) valid += getppid() >= 0;
    return valid;
}

static double many_reads(void) {
    int zeros = open("/dev/zero", O_RDONLY);
    long bytes = 0, word;
    for (int i = 0; i < 3000000; i++) bytes += read(zeros, &word, sizeof word);
    return bytes;
}

static double many_writes(void) {
    int sink = open("/dev/null", O_WRONLY);
    long bytes = 0;
    for (int i = 0; i < 3000000; i++) bytes += write(sink, &bytes, sizeof bytes);
    return bytes;
}

static double many_clock_gettime(void) {
    long valid = 0;
    for (int i = 0; i < 10000000; i++) valid += clock_gettime(CLOCK_MONOTONIC, &(struct timespec){0}) == 0;
    return valid;
}

static void *collatz(void *limit) {
    uintptr_t steps = 0;
    for (uintptr_t start = 1; start < (uintptr_t)limit; start++)
        for (uintptr_t value = start; value != 1; steps++) value = value % 2 ? 3 * value + 1 : value / 2;
    return (void *)steps;
}

static void *volatile share = (void *)1500000;

static double one_thread(void) {
    uintptr_t first = (uintptr_t)collatz(share);
    return first + (uintptr_t)collatz(share);
}

static double two_threads(void) {
    pthread_t other;
    void *theirs;
    pthread_create(&other, NULL, collatz, share);
    uintptr_t mine = (uintptr_t)collatz(share);
    pthread_join(other, &theirs);
    return mine + (uintptr_t)theirs;
}

int main(int count, char **words) {
    static const struct { const char *name; double (*run)(void); } loops[] = {
        {"nbody", nbody}, {"matmul", matmul}, {"chunker", chunker}, {"getppid", many_getppid},
        {"read", many_reads}, {"write", many_writes}, {"clock_gettime", many_clock_gettime},
        {"one_thread", one_thread}, {"two_threads", two_threads}, {"extended", extended}, {"additions", additions},
    };
    if (count == 3) rounds = atoi(words[2]);
    for (size_t i = 0; count >= 2 && i < sizeof loops / sizeof *loops; i++)
        if (strcmp(words[1], loops[i].name) == 0) return printf("%.17g\n", loops[i].run()) < 0;
    fputs("usage: loops NAME [ROUNDS]\n", stderr);
    return 2;
}
