// Loops whose cycles on a modelled machine can be worked out on paper. Each is a function of its own, and runs ROUNDS
// times. With no arguments they all run briefly.
// flags: -static
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define KERNEL __attribute__((noipa)) static uint64_t
#define LOOP(body, ...) asm volatile("1:\n" body "\n sub $1, %[rounds]\n jnz 1b" : [rounds] "+r"(rounds), __VA_ARGS__ : : "cc", "memory")

enum { LINE = 128, SPACE = 8 << 20 };
static char space[SPACE] __attribute__((aligned(4096)));

// Links one word in each of the first `lines` lines into a ring.
static void *ring(size_t lines) {
    for (size_t line = 0; line < lines; line++) *(void **)&space[line * LINE] = &space[(line + 1) % lines * LINE];
    return space;
}

KERNEL chain(uint64_t rounds, void *unused) {
    double value = 1;
    LOOP(".rept 5\n mulsd %[value], %[value]\n .endr", [value] "+x"(value));
    return value;
}

// Eight multiplications that wait for nothing but a unit.
KERNEL independent(uint64_t rounds, void *unused) {
    double value[8] = {1, 1, 1, 1, 1, 1, 1, 1};
    LOOP(".irp value, %1, %2, %3, %4, %5, %6, %7, %8\n mulpd \\value, \\value\n .endr", "+x"(value[0]), "+x"(value[1]),
         "+x"(value[2]), "+x"(value[3]), "+x"(value[4]), "+x"(value[5]), "+x"(value[6]), "+x"(value[7]));
    return value[0] + value[7];
}

static void *chain_in_thread(void *rounds) { return (void *)chain((uint64_t)rounds, NULL); }

KERNEL two_chains(uint64_t rounds, void *unused) {
    pthread_t other;
    pthread_create(&other, NULL, chain_in_thread, (void *)rounds);
    return chain(rounds, NULL) + pthread_join(other, NULL);
}

KERNEL chase(uint64_t rounds, void *link) {
    LOOP(".rept 4\n mov (%[link]), %[link]\n .endr", [link] "+r"(link));
    return (char *)link - space;
}

// A miss in every round, whose address needs no other.
KERNEL gather(uint64_t rounds, void *base) {
    uint64_t sum = 0, offset = 0;
    LOOP("add (%[base], %[offset]), %[sum]\n add $4224, %[offset]\n and $(8 << 20) - 1, %[offset]", [sum] "+r"(sum),
         [offset] "+r"(offset), [base] "+r"(base));
    return sum != 0;
}

// The first branch is taken in three rounds of four.
KERNEL branchy(uint64_t rounds, void *unused) {
    uint64_t count = 0;
    LOOP("test $3, %[rounds]\n jnz 2f\n add $1, %[count]\n 2:", [count] "+r"(count));
    return count;
}

int main(int count, char **words) {
    static const struct { const char *name; uint64_t (*run)(uint64_t, void *); } kernels[] = {
        {"chain", chain}, {"independent", independent}, {"two_chains", two_chains},
        {"chase", chase}, {"gather", gather}, {"branchy", branchy},
    };
    uint64_t rounds = count > 2 ? atoi(words[2]) : 1000, lines = count > 3 ? atoi(words[3]) : 1;
    for (size_t i = 0; i < sizeof kernels / sizeof *kernels; i++)
        if (count == 1 || strcmp(words[1], kernels[i].name) == 0) printf("%lu\n", kernels[i].run(rounds, ring(lines)));
    return 0;
}
