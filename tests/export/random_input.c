/* Calls every function of an export with random input: plausible, absurd, and any bits at all. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "socpipe.h"

#define CHECK(claim) if (!(claim)) { return printf("call %d: not %s\n", call, #claim), 1; }

static float reading(float low, float high, int one_in)
{
    static const float odd[] = {NAN, INFINITY, -INFINITY, 0.0f, 1e-42f, 3e38f, -3e38f, 1e5f};
    float any;
    const uint32_t bits = (uint32_t)rand() * 65599u ^ (uint32_t)rand();
    memcpy(&any, &bits, sizeof any);
    if (rand() % one_in == 0) {
        return rand() % 2 ? any : odd[rand() % 8];
    }
    return low + (high - low) * (float)rand() / (float)RAND_MAX;
}

static bool in_order(socpipe_estimate e)
{
    return -0.5f < e.soc_lower && e.soc_lower <= e.soc && e.soc <= e.soc_upper && e.soc_upper <= 1;
}

int main(void)
{
    socpipe_state state, other;
    uint8_t saved[SOCPIPE_SAVED_BYTES];
    socpipe_init(&state);
#ifdef SOCPIPE_CELLS
    static socpipe_pack pack;
#endif
    for (int call = 0; call < 6000; call++) {
        const float v = reading(0.5f, 5.0f, 20), i = reading(-40, 40, 20), t = reading(-80, 140, 20);
        const float dt = reading(0, rand() % 50 ? 5 : 600, 100);
        CHECK(in_order(rand() % 2 ? socpipe_step(&state, v, i, t, dt)
                                  : socpipe_step_bounded(&state, v, i, t, dt, rand() % 4 - 1)));
#ifdef SOCPIPE_CELLS
        float voltages[SOCPIPE_CELLS];
        for (int cell = 0; cell < SOCPIPE_CELLS; cell++) {
            voltages[cell] = reading(v - 0.5f, v + 0.5f, 20);
        }
        CHECK(in_order(socpipe_pack_step(&pack, voltages, i, t, dt)));
        CHECK(in_order(socpipe_pack_cell(&pack, rand() % SOCPIPE_CELLS)));
        CHECK(isnan(socpipe_pack_cell(&pack, rand() % 2 ? -1 : SOCPIPE_CELLS).soc));
#else
        const socpipe_gauge gauge = socpipe_read_gauge(&state);
        CHECK(gauge.displayed_soc >= 0 && gauge.displayed_soc <= 1 && gauge.time_to_empty_s >= 0);
        CHECK(gauge.discharge_limit_w >= 0 && gauge.charge_limit_w >= 0);
#endif
        if (call % 20 == 0) {
            socpipe_save(&state, saved);
            CHECK(socpipe_restore(&other, saved, sizeof saved) && !memcmp(&other, &state, sizeof state));
            /* Cut short, in a block of just that size, so that a read beyond it is seen. */
            const size_t size = (size_t)rand() % (rand() % 2 ? 30 : sizeof saved);
            uint8_t *cut = memcpy(malloc(size + !size), saved, size);
            CHECK(!socpipe_restore(&other, cut, size));
            free(cut);
            saved[(size_t)rand() % (rand() % 2 ? 20 : sizeof saved)] ^= (uint8_t)(1 << rand() % 8);
            CHECK(!socpipe_restore(&other, saved, sizeof saved));
            CHECK(!socpipe_inherit_capacity(&other, saved, sizeof saved));
            CHECK(socpipe_step(&other, NAN, 0, 0, 0).soc == 0.5f);
        }
    }
    return puts("in order") < 0;
}
