/* The law of one tick in fixed point: filter, delays, gain, memory, probe, limits and slew. No I/O.
 *
 * controller/board/twin.py is the same in Python, and must give the same output words.
 * A signal is a 10-bit reading times 8. An output word is an eighth of a PWM step. Products are rounded half up.
 */
#include <stdbool.h>
#include <stdint.h>

enum { LARGEST_FORCE = 12000 }; /* so that force, bias and probe add up within 16 bits */

enum {
    AT_TICK = 1,     /* `when` is a tick; otherwise it counts from the start of the step before */
    MORE_FOLLOW = 2, /* it waits until a step without this flag has arrived */
    ENDS_LOUD = 4,   /* a signal outside the window starts the next step; otherwise it mutes the probe */
    SQUARE = 8,      /* the probe alternates; otherwise its signs are random */
    FINISH = 16,     /* the run ends here */
    COARSE_GAIN = 32, /* the gain has 8 binary places; otherwise 16 */
    NEGATIVE_GAIN = 64,
    NEGATIVE_MEMORY = 128
};

/* The settings from some tick on, as the host sends them. Delays are whole ticks and 256ths. */
typedef struct {
    uint16_t when;
    uint16_t gain, memory; /* their sizes, with 16 binary places */
    uint16_t keep, follow; /* of the filter, likewise */
    int16_t rest, probe;   /* the word for no force, bias included; the probe's size */
    uint16_t pace;         /* changes of the probe per 65,536 ticks */
    int16_t window_low, window_high;
    uint8_t near, near_part, far, far_part, back, back_part, flags, number;
} Step;

typedef struct {
    int16_t low, high, safe, stride; /* words; the stride is the largest change in one tick */
    int16_t trip_low, trip_high;     /* signals */
    uint16_t patience, silence;      /* ticks at a limit, and without a message; no patience means no limit */
    uint16_t top;                    /* PWM steps */
    uint8_t periods, frame;          /* PWM periods in a tick; ticks in a frame */
} Setup;

static Setup setup;

static struct {
    int16_t signal, lag, word, swing;
    uint16_t phase, noise;
    uint8_t here;
    bool loud, saturated;
} law;
static int16_t filtered[256], forces[256];

static inline int16_t high_half(int32_t product) { return (int16_t)((product + 0x8000) >> 16); }

static inline int16_t clamp(int16_t value, int16_t low, int16_t high) {
    return value < low ? low : value > high ? high : value;
}

static inline int16_t ago(const int16_t *history, uint8_t ticks, uint8_t part) {
    uint8_t at = law.here - ticks;
    int16_t newer = history[at], change = history[(uint8_t)(at - 1)] - newer;
    return newer + board_share(change, part);
}

/* As if the signal had always been at this level. */
static inline void law_reset(int16_t signal) {
    for (uint16_t at = 0; at < 256; at++) filtered[at] = signal, forces[at] = 0;
    law.signal = signal, law.lag = 0, law.word = setup.safe, law.noise = 0xACE1;
}

static inline void law_begin_step(void) { law.phase = 0, law.swing = 0, law.loud = false; }

static inline int16_t law_probe(const Step *step) {
    if (law.phase < step->pace) { /* it has wrapped around */
        if (step->flags & SQUARE) {
            law.swing = law.swing == step->probe ? -step->probe : step->probe;
        } else {
            law.noise = (law.noise >> 1) ^ (law.noise & 1 ? 0xB400 : 0); /* a maximal shift register */
            law.swing = law.loud ? 0 : law.noise & 1 ? step->probe : -step->probe;
        }
        if (!(step->flags & ENDS_LOUD)) law.loud = false;
    }
    law.phase += step->pace;
    return law.swing;
}

/* The output word. The converter is still at work, so whatever needs no new reading comes first. */
static inline int16_t law_tick(const Step *step) {
    law.here++;
    int16_t old = ago(forces, step->back, step->back_part), far = ago(filtered, step->far, step->far_part);
    int16_t force = high_half(board_product(step->flags & NEGATIVE_MEMORY ? -old : old, step->memory));
    int16_t wanted = step->rest + law_probe(step);
    int32_t kept = board_product(law.lag, step->keep);

    int16_t signal = board_reading() << 3;
    law.lag = high_half(kept + board_product(law.signal - signal, step->follow));
    law.signal = signal;
    filtered[law.here] = signal + law.lag;
    int16_t difference = far - ago(filtered, step->near, step->near_part);
    int32_t product = board_product(step->flags & NEGATIVE_GAIN ? -difference : difference, step->gain);
    if (step->flags & COARSE_GAIN) product = 256 * (product > 0x3FFFFF ? 0x3FFFFF : product < -0x400000 ? -0x400000 : product);
    wanted += forces[law.here] = clamp(force + high_half(product), -LARGEST_FORCE, LARGEST_FORCE);
    if (signal < step->window_low || signal > step->window_high) law.loud = true;
    int16_t allowed = clamp(wanted, setup.low, setup.high);
    law.saturated = allowed != wanted;
    return law.word += clamp(allowed - law.word, -setup.stride, setup.stride);
}
