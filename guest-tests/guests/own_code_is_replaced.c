// A program changes its own text and its libraries' in each way that it can, while threads run there and return there.
// flags: -ldl -Wl,--as-needed
#include "guest.h"
#include <dlfcn.h>

// Each is on a page of its own, and has its result as the immediate of its first instruction.
#define FUNCTION(name) \
    int name(void); \
    __asm__(".text; .p2align 12; " #name ": mov $1, %eax; ret; .p2align 12")
FUNCTION(by_protection);
FUNCTION(by_memory_file);
FUNCTION(by_mapping);
FUNCTION(by_advice);

static int sum(int (*function)(void)) {
    int total = 0;
    for (int turn = 0; turn < HOT; turn++) total += function();
    return total;
}

static void write_result(void *function, char result) {
    REQUIRE(mprotect(function, PAGE, ANYTHING) == 0);
    ((volatile char *)function)[1] = result;
    REQUIRE(mprotect(function, PAGE, READ_RUN) == 0);
}

static volatile int is_spinning;

static void *wait_for_change(void *unused) {
    for (int turn = 0; by_protection() == 1; turn++) is_spinning = turn > HOT;
    return unused;
}

static void change_under_a_thread(void) {
    pthread_t thread = spawn(wait_for_change, NULL);
    while (!is_spinning) sched_yield();
    write_result(by_protection, 2);
    REQUIRE(pthread_join(thread, NULL) == 0);
    SHOW(sum(by_protection));
}

static void change_through_the_memory_file(void) {
    SHOW(sum(by_memory_file));
    int memory = open("/proc/self/mem", O_RDWR);
    if (pwrite(memory, "\3", 1, (off_t)by_memory_file + 1) == 1) SHOW(sum(by_memory_file));
}

static void map_over(void) {
    SHOW(sum(by_mapping));
    REQUIRE(mmap(by_mapping, PAGE, ANYTHING, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0) == by_mapping);
    memcpy(by_mapping, "\xb8\4\0\0\0\xc3", 6);
    SHOW(sum(by_mapping));
}

static void change_and_discard(void) {
    write_result(by_advice, 5);
    SHOW(sum(by_advice));
    REQUIRE(madvise(by_advice, PAGE, MADV_DONTNEED) == 0);
    SHOW(sum(by_advice));
}

static void *spin(void *unused) {
    for (;;) sum(by_protection);
    return unused;
}

// The library comes back at the same address and at others, and for the later turns another thread is running.
static void reload_a_library(void) {
    for (int turn = 0; turn < 12; turn++) {
        if (turn == 6) spawn(spin, NULL);
        if (turn % 3 == 2) pages(400, PROT_NONE);
        void *library = dlopen("libm.so.6", RTLD_NOW);
        REQUIRE(library);
        double (*cube_root)(double) = dlsym(library, "cbrt"), total = 0;
        for (int value = 0; value < HOT / 4; value++) total += cube_root(value);
        SAY("%.3f", total);
        REQUIRE(dlclose(library) == 0);
    }
}

// These depend on where the code lies in ways that a translation cannot take with it. Each is a region of its own.
#define ADDRESS(name, instructions) \
    uint64_t name(void); \
    __asm__(".text; " #name ": " instructions "; ret")
ADDRESS(low_half, "lea low_half(%rip), %eax");
ADDRESS(low_quarter, "xor %eax, %eax; lea low_quarter(%rip), %ax");
ADDRESS(wrapped, "lea wrapped(%eip), %rax");
ADDRESS(far_above, "lea far_above + 0x7fff0000(%rip), %rax");
ADDRESS(far_below, "lea far_below - 0x7fff0000(%rip), %rax");

static void use_addresses(void) {
    uint64_t (*volatile functions[])(void) = {low_half, low_quarter, wrapped, far_above, far_below};
    const uint64_t masks[] = {UINT32_MAX, UINT16_MAX, UINT32_MAX, -1, -1}, distances[] = {0, 0, 0, 0x7fff0000, -0x7fff0000};
    for (int index = 0; index < 5; index++) {
        int wrong = 0;
        for (int turn = 0; turn < HOT; turn++)
            wrong += functions[index]() != (((uint64_t)functions[index] + distances[index]) & masks[index]);
        SHOW(wrong);
    }
}

int main(void) {
    void (*const ways[])(void) = {
        use_addresses, change_under_a_thread, change_through_the_memory_file, map_over, change_and_discard, reload_a_library,
    };
    // One change is enough to make a program's translations suspect, so each starts from the program as it was.
    for (size_t way = 0; way < sizeof ways / sizeof *ways; way++) {
        pid_t child = fork();
        if (child == 0) ways[way](), _exit(0);
        SHOW(reap(child));
    }
}
