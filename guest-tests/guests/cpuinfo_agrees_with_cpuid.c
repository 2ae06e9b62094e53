// /proc/cpuinfo describes the CPU that CPUID does, however it is opened and read.
#include "guest.h"
#include <cpuid.h>

static char text[1 << 14];

static void require_line(const char *key, const char *value) {
    char line[100];
    snprintf(line, sizeof line, "\n%s: %s\n", key, value);
    if (!strstr(text, line)) SAY("no line has %s: %s", key, value), _exit(1);
}

static void require_number(const char *key, unsigned number) {
    char digits[16];
    snprintf(digits, sizeof digits, "%u", number);
    require_line(key, digits);
}

static int lists(const char *flag) {
    const char *at = strstr(text, flag);
    return at && strchr(" \n", at[strlen(flag)]);
}

// Reads its start a few bytes at a time.
static void check(int file) {
    size_t length = 0;
    for (long got; length + 7 < sizeof text && (got = read(file, text + length, 7)) > 0;) length += got;
    text[length] = 0;
    unsigned last, vendor[4] = {0}, signature, basic, structured = 0, unused;
    __cpuid(0, last, vendor[0], vendor[2], vendor[1]);
    __cpuid(1, signature, unused, basic, unused);
    __get_cpuid_count(7, 0, &unused, &structured, &unused, &unused);
    require_line("vendor_id\t", (char *)vendor);
    require_number("cpu family\t", (signature >> 8 & 15) + (signature >> 20 & 255));
    require_number("model\t\t", (signature >> 4 & 15) | (signature >> 12 & 0xf0));
    require_number("cpuid level\t", last);
    REQUIRE(lists(" sse2") && lists(" sse4_2") == !!(basic & bit_SSE4_2) && lists(" fma") == !!(basic & bit_FMA));
    REQUIRE(lists(" avx2") == !!(structured & bit_AVX2) && lists(" avx512f") == !!(structured & bit_AVX512F));
}

int main(int count, char **arguments) {
    if (count > 1) return check(atoi(arguments[1])), 0;
    int file = openat(open("/proc", O_PATH), "./cpuinfo", O_RDONLY | O_CLOEXEC);
    check(file);
    REQUIRE(lseek(file, 0, SEEK_SET) == 0);
    check(file);
    SAY("descriptor %d, flags %d", file, fcntl(file, F_GETFD));
    SHOW(write(file, "x", 1));

    int inherited = open("/proc/cpuinfo", O_RDONLY);
    SAY("descriptor %d, flags %d", inherited, fcntl(inherited, F_GETFD));
    REQUIRE(dup2(inherited, 9) == 9);
    APART(execl(arguments[0], arguments[0], "9", NULL));

    int namesake = open("cpuinfo", O_RDWR | O_CREAT, 0600);
    REQUIRE(write(namesake, "mine", 4) == 4);
    SHOW(read(open("cpuinfo", O_RDONLY), text, sizeof text));
}
