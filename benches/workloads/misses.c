// Programs that spend their time waiting for memory, chosen by name. A second argument is the number of threads.
#include <pthread.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { NODES = 40000, ARCS = 80000, WORDS = 2 << 20, MOST_THREADS = 8 };

struct node { long potential, depth; struct node *parent; struct arc *basic; long other_fields[12]; };
struct arc { long cost; struct node *tail, *head; long state, flow, other_fields[3]; };

static struct node nodes[NODES];
static struct arc arcs[ARCS];
static long from[WORDS], to[WORDS];
static long threads = 1;

static uint32_t next_random(void) {
    static uint64_t state = 1;
    return (state = state * 6364136223846793005 + 1) >> 33;
}

// A random graph, with a spanning tree.
static void make_network(void) {
    for (int at = 1; at < NODES; at++) nodes[at].parent = &nodes[next_random() % at], nodes[at].potential = next_random() % 1000;
    for (int at = 0; at < ARCS; at++)
        arcs[at] = (struct arc){next_random() % 4000, &nodes[next_random() % NODES], &nodes[next_random() % NODES], next_random() % 8 != 0};
}

// The two inner loops of the network simplex method: it prices the arcs, and walks up the tree from each that could enter.
static void *network(void *thread) {
    long entered = 0;
    for (int round = 0; round < 1500; round++)
        for (struct arc *arc = arcs + ARCS / threads * (long)thread, *end = arc + ARCS / threads; arc < end; arc++) {
            if (!arc->state || arc->cost - arc->tail->potential + arc->head->potential >= 0) continue;
            for (struct node *node = arc->tail; node; node = node->parent) arc->flow += node->depth;
            __atomic_store_n(&arc->head->depth, round, __ATOMIC_RELAXED);
            entered++;
        }
    return (void *)entered;
}

static void *copy(void *thread) {
    long first = WORDS / threads * (long)thread;
    for (long round = 0; round < 200; round++)
        for (volatile long *source = from + first, *target = to + first; source < from + first + WORDS / threads;)
            *target++ = *source++ + round;
    return (void *)to[first];
}

int main(int count, char **words) {
    void *(*run)(void *) = count < 2 ? NULL : !strcmp(words[1], "network") ? network : !strcmp(words[1], "copy") ? copy : NULL;
    if (count == 3) threads = atoi(words[2]);
    if (!run || threads < 1 || threads > MOST_THREADS) return fputs("usage: misses network|copy [THREADS]\n", stderr), 2;
    make_network();
    pthread_t others[MOST_THREADS];
    for (long thread = 1; thread < threads; thread++) pthread_create(&others[thread], NULL, run, (void *)thread);
    long total = (long)run(0);
    for (long thread = 1; thread < threads; thread++) {
        void *theirs;
        pthread_join(others[thread], &theirs);
        total += (long)theirs;
    }
    return printf("%ld\n", total) < 0;
}
