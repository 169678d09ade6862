/* The forward sweep of models/on-off.toml as a plain loop: `sweep HORIZON` prints its JSON.

   It does what momentsdp's sweep does for a move: the next state with a running bound on its rounding error, the cost
   rounded down, a test against the cutoff, merging of equal states, and a trail to read the plan from. Like that sweep,
   it does not merge the last stage. */
#include <float.h>
#include <math.h>
#ifdef __GLIBC__
#include <malloc.h>
#endif
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

typedef struct { double value, error; } Number;
typedef struct { Number a, b; double cost; } State;
typedef struct { int32_t origin, choice; } Step;
typedef struct { uint32_t place, tag; } Slot;

/* How many moves early a slot of the table is fetched. */
enum { AHEAD = 16 };

static inline Number constant(double value) { return (Number){value, DBL_EPSILON * fabs(value)}; }
static inline Number negated(Number x) { return (Number){-x.value, x.error}; }

static inline Number plus(Number x, Number y) {
    double value = x.value + y.value;
    return (Number){value, x.error + y.error + DBL_EPSILON * fabs(value)};
}

static inline Number times(Number x, Number y) {
    double value = x.value * y.value;
    return (Number){value, (fabs(x.value) + x.error) * y.error + fabs(y.value) * x.error + DBL_EPSILON * fabs(value)};
}

static inline State moved(State from, int choice) {
    Number a = from.a, b = from.b, u = {choice, 0}, both = times(a, b);
    Number da = plus(plus(a, negated(both)), negated(times(times(constant(0.4), a), u)));
    Number db = plus(plus(both, negated(b)), negated(times(times(constant(0.2), b), u)));
    return (State){plus(a, times(constant(0.3), da)), plus(b, times(constant(0.3), db)), from.cost * (1 - DBL_EPSILON)};
}

static inline double least_total(State end) {
    Number p = plus(end.a, constant(-0.31)), q = plus(end.a, constant(0.2)), r = plus(end.b, constant(-0.57));
    Number cost = plus(times(times(p, p), times(q, q)), times(r, r));
    return end.cost + cost.value - cost.error;
}

/* Equal for states that differ only by rounding. */
static inline uint64_t key(Number x) {
    double coarse = x.value + 1536.0;
    uint64_t bits;
    memcpy(&bits, &coarse, sizeof bits);
    return bits;
}

static inline int are_equal(State x, State y) { return key(x.a) == key(y.a) && key(x.b) == key(y.b); }
static inline uint64_t hash(State x) { return ((key(x.a) * 0x9E3779B97F4A7C15u) ^ key(x.b)) * 0x9E3779B97F4A7C15u; }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static double sweep(int horizon, double cutoff, long *moves, int *plan) {
    Step *trail[64];
    State *states = malloc(sizeof(State));
    size_t count = 1;
    states[0] = (State){constant(0.5), constant(0.7), 0};
    *moves = 0;
    for (int stage = 0; stage < horizon - 1; stage++) {
        int bits = 2;
        while (((size_t)1 << bits) < 4 * count) bits++;
        size_t found = 0, mask = ((size_t)1 << bits) - 1;
        State *next = malloc(2 * count * sizeof(State));
        Slot *table = calloc(mask + 1, sizeof(Slot));
        trail[stage] = malloc(2 * count * sizeof(Step));
        for (size_t move = 0; move < 2 * count; move++) next[move] = moved(states[move / 2], move % 2);
        for (size_t move = 0; move < 2 * count; move++) {
            if (move + AHEAD < 2 * count) __builtin_prefetch(&table[hash(next[move + AHEAD]) >> (64 - bits)]);
            State to = next[move];
            if (!isfinite(to.a.error + to.b.error) || to.cost > cutoff) continue;
            uint64_t mixed = hash(to);
            size_t slot = mixed >> (64 - bits);
            uint32_t tag = mixed >> 8;
            while (table[slot].place && (table[slot].tag != tag || !are_equal(next[table[slot].place - 1], to)))
                slot = (slot + 1) & mask;
            Step step = {move / 2, move % 2};
            if (table[slot].place) {
                State *twin = &next[table[slot].place - 1];
                twin->a.error = fmax(twin->a.error, to.a.error + fabs(to.a.value - twin->a.value));
                twin->b.error = fmax(twin->b.error, to.b.error + fabs(to.b.value - twin->b.value));
                if (to.cost < twin->cost) twin->cost = to.cost, trail[stage][table[slot].place - 1] = step;
                continue;
            }
            trail[stage][found] = step;
            next[found] = to;
            table[slot] = (Slot){++found, tag};
        }
        *moves += 2 * count;
        free(states), free(table);
        states = next, count = found;
    }
    double best = INFINITY;
    Step step = {0, 0};
    for (size_t origin = 0; origin < count; origin++)
        for (int choice = 0; choice < 2; choice++) {
            double total = least_total(moved(states[origin], choice));
            if (total < best) best = total, step = (Step){origin, choice};
        }
    *moves += 2 * count;
    plan[horizon - 1] = step.choice;
    for (int stage = horizon - 2; stage >= 0; stage--) {
        step = trail[stage][step.origin];
        plan[stage] = step.choice;
        free(trail[stage]);
    }
    free(states);
    return best;
}

int main(int count, char **arguments) {
    int horizon = count == 2 ? atoi(arguments[1]) : 0, plan[64];
    if (horizon < 1 || horizon > 28) return fputs("usage: sweep HORIZON, from 1 to 28\n", stderr), 2;
#ifdef __GLIBC__
    /* Reuse memory between repeats, so that the least time is not one of page faults. */
    mallopt(M_MMAP_MAX, 0), mallopt(M_TRIM_THRESHOLD, -1);
#endif
    double best = 0, least = INFINITY;
    long moves;
    for (int repeat = 0; repeat < 3; repeat++) {
        double began = now();
        best = sweep(horizon, DBL_MAX, &moves, plan);
        least = fmin(least, now() - began);
    }
    printf("{\"objective\": %.17g, \"moves\": %ld, \"seconds\": {\"total\": %g}, \"message\": \"", best, moves, least);
    for (int stage = 0; stage < horizon; stage++) putchar('0' + plan[stage]);
    puts("\"}");
}
