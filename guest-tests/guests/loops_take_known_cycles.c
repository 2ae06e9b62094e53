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

// The loads wait for nothing, and only the additions for each other.
KERNEL loaded_sum(uint64_t rounds, void *base) {
    uint64_t sum = 0;
    LOOP(".rept 8\n add 8(%[base]), %[sum]\n .endr", [sum] "+r"(sum), [base] "+r"(base));
    return sum;
}

// A chase through a vector register.
KERNEL float_chase(uint64_t rounds, void *link) {
    double value = 0;
    LOOP("movq (%[link]), %[value]\n movq %[value], %[link]", [link] "+r"(link), [value] "+x"(value));
    return (char *)link - space;
}

KERNEL divisions(uint64_t rounds, void *unused) {
    double value[8] = {1, 1, 1, 1, 1, 1, 1, 1};
    LOOP(".irp value, %1, %2, %3, %4, %5, %6, %7, %8\n divsd \\value, \\value\n .endr", "+x"(value[0]), "+x"(value[1]),
         "+x"(value[2]), "+x"(value[3]), "+x"(value[4]), "+x"(value[5]), "+x"(value[6]), "+x"(value[7]));
    return value[0] + value[7];
}

// Twenty additions, in five chains, each of which has a 32-bit constant.
KERNEL constants(uint64_t rounds, void *unused) {
    uint64_t sum[5] = {0};
    LOOP(".rept 4\n .irp sum, %k1, %k2, %k3, %k4, %k5\n add $1000000, \\sum\n .endr\n .endr", "+r"(sum[0]), "+r"(sum[1]),
         "+r"(sum[2]), "+r"(sum[3]), "+r"(sum[4]));
    return sum[0] + sum[4];
}

// Two chains of a rotation and two copies. Only the flags that a rotation keeps could join them.
KERNEL rotations(uint64_t rounds, void *unused) {
    uint64_t left = 1, right = 2, spare = 0;
    LOOP(".rept 10\n .irp value, %1, %2\n rol $3, \\value\n mov \\value, %3\n mov %3, \\value\n .endr\n .endr", "+r"(left),
         "+r"(right), "+r"(spare));
    return left + right;
}

// Each round starts its chain afresh with a copy, which keeps nothing of the register but its upper half.
KERNEL restarted_chain(uint64_t rounds, void *unused) {
    double value = 0, one = 1;
    LOOP("movapd %[one], %[value]\n .rept 6\n mulsd %[value], %[value]\n .endr", [value] "+x"(value), [one] "+x"(one));
    return value;
}

// Each round updates one of eight words, so its load reads what was stored eight rounds before.
KERNEL eight_words(uint64_t rounds, void *base) {
    uint64_t value = 0, index = 0;
    LOOP("mov 8(%[base], %[index], 8), %[value]\n .rept 9\n imul %[value], %[value]\n .endr\n mov %[value], 8(%[base], %[index], 8)\n"
         "add $1, %[index]\n and $7, %[index]", [value] "+r"(value), [index] "+r"(index), [base] "+r"(base));
    return value;
}

#define POWERS(first, last) \
    uint64_t value = 3; \
    LOOP(first "\n .rept 20\n imul %[value], %[value]\n .endr\n" last, [value] "+r"(value), [base] "+r"(base)); \
    return value

// Each round has a long chain of its own. In the second, that starts from what the round before has stored.
KERNEL separate_rounds(uint64_t rounds, void *base) { POWERS("mov %[rounds], %[value]", "mov %[value], 8(%[base])"); }
KERNEL linked_rounds(uint64_t rounds, void *base) { POWERS("mov 8(%[base]), %[value]", "mov %[value], 8(%[base])"); }

struct counter { uint64_t rounds, *word; };

__attribute__((noipa)) static void *count_up(void *counter) {
    uint64_t rounds = ((struct counter *)counter)->rounds, *word = ((struct counter *)counter)->word;
    LOOP("incq (%[word])", [word] "+r"(word));
    return NULL;
}

// Two threads count in words of their own, which lie so many bytes apart.
static uint64_t two_counters(uint64_t rounds, size_t distance) {
    struct counter mine = {rounds, (uint64_t *)&space[8]}, theirs = {rounds, (uint64_t *)&space[8 + distance]};
    pthread_t other;
    pthread_create(&other, NULL, count_up, &theirs);
    count_up(&mine);
    return pthread_join(other, NULL);
}

KERNEL one_line(uint64_t rounds, void *unused) { return two_counters(rounds, 8); }
KERNEL two_lines(uint64_t rounds, void *unused) { return two_counters(rounds, LINE); }

int main(int count, char **words) {
    static const struct { const char *name; uint64_t (*run)(uint64_t, void *); } kernels[] = {
        {"chain", chain}, {"independent", independent}, {"two_chains", two_chains},
        {"chase", chase}, {"gather", gather}, {"branchy", branchy}, {"loaded_sum", loaded_sum},
        {"float_chase", float_chase}, {"divisions", divisions}, {"constants", constants}, {"rotations", rotations},
        {"separate_rounds", separate_rounds}, {"linked_rounds", linked_rounds}, {"restarted_chain", restarted_chain},
        {"eight_words", eight_words}, {"one_line", one_line}, {"two_lines", two_lines},
    };
    uint64_t rounds = count > 2 ? atoi(words[2]) : 1000, lines = count > 3 ? atoi(words[3]) : 1;
    for (size_t i = 0; i < sizeof kernels / sizeof *kernels; i++)
        if (count == 1 || strcmp(words[1], kernels[i].name) == 0) printf("%lu\n", kernels[i].run(rounds, ring(lines)));
    return 0;
}
