/* Bare-metal firmware for QEMU that runs an export on the rows of samples.bin.
 * To results.bin go each call's estimate, timer ticks and stack depth. The first row times a loop
 * of known length. Files are reached by semihosting.
 */
#include <string.h>

#include "socpipe.h"

#define SYSTICK ((volatile uint32_t *)0xE000E010)
#define CPACR (*(volatile uint32_t *)0xE000ED88)
#define PAINT 0xA5A5A5A5u
enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, PAINTED_WORDS = 3000 };

#ifdef SOCPIPE_CELLS
static socpipe_pack state;
static struct { float voltage_v[SOCPIPE_CELLS], current_a, temperature_c, dt_s; } row;
#define STEP socpipe_pack_step(&state, row.voltage_v, row.current_a, row.temperature_c, row.dt_s)
#define socpipe_init socpipe_pack_init
#else
static socpipe_state state;
static struct { float voltage_v, current_a, temperature_c, dt_s; } row;
#ifdef MOST_STEPS
#define STEP socpipe_step_bounded(&state, row.voltage_v, row.current_a, row.temperature_c, row.dt_s, MOST_STEPS)
#else
#define STEP socpipe_step(&state, row.voltage_v, row.current_a, row.temperature_c, row.dt_s)
#endif
#endif

extern uint32_t data_in_flash[], data_start[], data_end[], bss_end[], stack_top[];

static int host(int operation, const void *arguments)
{
    register int result __asm__("r0") = operation;
    register const void *block __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xAB" : "+r"(result) : "r"(block) : "memory");
    return result;
}

__attribute__((noinline)) static void run(void)
{
    const int in = host(OPEN, (int[]){(int)"samples.bin", 1, 11});
    const int out = host(OPEN, (int[]){(int)"results.bin", 5, 11});
    const int reading[] = {in, (int)&row, sizeof row};
    struct { float estimate[3]; uint32_t ticks, stack_bytes; } result = {0};
    const int writing[] = {out, (int)&result, sizeof result};
    volatile uint32_t *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));

    SYSTICK[1] = 0xFFFFFF;
    SYSTICK[0] = 5;
    while (SYSTICK[2] == 0) {}
    uint32_t turns = 500000, before = SYSTICK[2];
    __asm__ volatile(".syntax unified\n1: subs %0, #1\nbne 1b" : "+l"(turns) : : "cc");
    result.ticks = (before - SYSTICK[2]) & 0xFFFFFF;
    host(WRITE, writing);

    socpipe_init(&state);
    for (int k = 1; k <= PAINTED_WORDS; k++) {
        top[-k] = PAINT;
    }
    while (host(READ, reading) == 0) {
        before = SYSTICK[2];
        const socpipe_estimate now = STEP;
        result.ticks = (before - SYSTICK[2]) & 0xFFFFFF;
        result.estimate[0] = now.soc, result.estimate[1] = now.soc_lower, result.estimate[2] = now.soc_upper;
        host(WRITE, writing);
    }
    int depth = PAINTED_WORDS;
    while (top[-depth] == PAINT) {
        depth--;
    }
    result.stack_bytes = 4 * depth;
    host(WRITE, writing);
}

static void on_reset(void)
{
#ifdef __ARM_FP
    CPACR |= 0xFu << 20;
    __asm__ volatile("dsb\nisb");
#endif
    memcpy(data_start, data_in_flash, 4 * (data_end - data_start));
    memset(data_end, 0, 4 * (bss_end - data_end));
    run();
    host(EXIT, (void *)0x20026);
}

static void on_fault(void)
{
    host(EXIT, (void *)0x20023);
}

__attribute__((section(".vectors"), used))
static const void *const vectors[] = {stack_top, on_reset, on_fault, on_fault};
