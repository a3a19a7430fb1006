/* The firmware less its hardware. docs/board.md describes the protocol.
 *
 * A port defines the board_ functions below and includes this file. Once a tick, in an interrupt, it starts
 * the converter and calls core_tick. Its main loop calls core_poll.
 */
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

static void board_start(uint16_t top, uint8_t periods, uint16_t steps); /* set the timing, and drive the pin */
static inline void board_output(uint16_t steps);                        /* set the pin from the next tick on */
static void board_force(uint16_t steps);                                /* set the pin at once */
static inline uint16_t board_reading(void);                             /* wait for this tick's, of 10 bits */
static void board_light(bool on);
static void board_transmit(void); /* there are bytes for frames_next */
static void board_lock(void);     /* hold off interrupts */
static void board_unlock(void);
static uint16_t board_crc(uint16_t crc, uint8_t byte);
static inline int32_t board_product(int16_t value, uint16_t factor);
static inline int16_t board_share(int16_t value, uint8_t part); /* (value * part + 128) >> 8 */

#include "frames.h"
#include "law.h"

enum { HELLO = 'H', SETUP = 'C', REST = 'R', STEP = 'S', PING = 'P' }; /* from the host */
enum { IDENTITY = 'I', STATUS = 'T', DATA = 'D' };                     /* to it */
enum { UNSET, READY, RUNNING, FINISHED, SILENCE, TRIPPED, SATURATED, OVERRUN };
enum { STEPS = 8, SAMPLES = 32, NEW_STEP = 0x80, LONGEST_REPLY = 40 };

static const char identity[] = "tdas-firmware " VERSION;

static Step steps[STEPS]; /* numbered from 1 in each run */
static uint8_t samples[SAMPLES][3];
static volatile uint8_t state, accepted, released, current, made, sent, late, heard;
static volatile int16_t latest;
static struct { uint16_t tick, age, quiet, limited; uint8_t carry; } run;
static struct { uint16_t tick; uint8_t step, count, token, told; bool owes_status; int16_t level; } report;

static void stop(uint8_t why) {
    state = why;
    board_force(setup.safe >> 3);
    board_light(false);
}

static inline void core_tick(void) {
    if (state != RUNNING) {
        int16_t signal = board_reading() << 3;
        if (state != TRIPPED) latest = signal;
        return;
    }
    uint8_t number = current, mark = 0, why = RUNNING;
    const Step *step = &steps[number % STEPS];
    if (number != released) {
        const Step *next = &steps[(uint8_t)(number + 1) % STEPS];
        bool is_due = next->flags & AT_TICK ? (int16_t)(run.tick - next->when) >= 0 : run.age >= next->when;
        if (is_due || (law.loud && step->flags & ENDS_LOUD)) {
            step = next, current = number + 1, run.age = 0, mark = NEW_STEP;
            law_begin_step();
        }
    }
    int16_t word = law_tick(step), signal = law.signal, carried = word + run.carry;
    if (step->flags & FINISH) why = FINISHED;
    else if (signal < setup.trip_low || signal > setup.trip_high) why = TRIPPED;
    else board_output(carried >> 3);

    /* The rest has no deadline. */
    uint8_t at = made;
    latest = signal;
    run.carry = carried & 7; /* what does not make a whole PWM step is carried forward */
    run.limited = law.saturated ? run.limited + 1 : 0;
    run.quiet = heard ? 0 : run.quiet + 1;
    heard = false;
    if (setup.patience && run.limited > setup.patience) why = SATURATED;
    if (run.quiet > setup.silence) why = SILENCE;
    if ((uint8_t)(at - sent) == SAMPLES) why = OVERRUN;
    if (why != RUNNING) {
        stop(why);
        return;
    }
    uint8_t *sample = samples[at % SAMPLES];
    sample[0] = signal >> 3, sample[1] = word, sample[2] = (uint8_t)(word >> 8) | (uint8_t)(signal >> 8) >> 3 << 5 | mark;
    made = at + 1, run.tick++;
    if (run.age != UINT16_MAX) run.age++;
}

static void end_data(void) {
    if (!report.count) return;
    frames_put(accepted), frames_put(late);
    frames_close();
    report.count = 0;
}

static inline void send_sample(void) {
    const uint8_t *sample = samples[sent % SAMPLES];
    if (!report.count) frames_open(DATA), frames_put_word(report.tick), frames_put(report.step);
    frames_put(sample[0]), frames_put(sample[1]), frames_put(sample[2]);
    report.step += sample[2] >> 7, report.tick++, sent++;
    if (++report.count >= setup.frame) end_data();
}

static int16_t latest_signal(void) {
    board_lock();
    int16_t signal = latest;
    board_unlock();
    return signal;
}

static void send_status(uint8_t now) {
    end_data();
    frames_open(STATUS);
    frames_put(report.token), frames_put(now), frames_put(accepted), frames_put_word(report.tick);
    frames_put_word(report.level), frames_put_word(latest_signal()), frames_put_word(setup.safe), frames_put_word(setup.top);
    frames_close();
    report.told = now, report.owes_status = false;
}

static void rest(void) {
    board_lock();
    if (state != UNSET) stop(READY);
    board_unlock();
    accepted = released = current = 0;
    law_reset(report.level = latest_signal());
}

static bool is_sound(const Setup *given) {
    return given->top >= 640 && given->top <= 1000 && given->periods >= 2 && given->frame >= 1 && given->frame <= 32
        && 8 <= given->low && given->low <= given->safe && given->safe <= given->high
        && given->high <= (int16_t)(8 * given->top) && given->stride > 0 && given->silence < UINT16_MAX;
}

static void take_step(void) {
    uint8_t number = accepted + 1;
    Step *step = &steps[number % STEPS];
    if (command[sizeof(Step)] != number || (uint8_t)(number - current) >= STEPS) return; /* the host sends it again */
    memcpy(step, command + 1, sizeof(Step));
    board_lock(); /* only now may the tick see it */
    accepted = number;
    if (!(step->flags & MORE_FOLLOW)) released = number;
    if (released == number && state == READY && made == sent) {
        memset(&run, 0, sizeof run);
        report.tick = report.step = late = 0;
        state = RUNNING;
        board_light(true);
    }
    board_unlock();
}

static void obey(uint8_t length) {
    if (command[0] == STEP && length == 1 + sizeof(Step)) {
        take_step();
    } else if (command[0] == SETUP && length == 2 + sizeof(Setup)) {
        Setup given;
        memcpy(&given, command + 2, sizeof given);
        if (!is_sound(&given)) return;
        board_lock();
        setup = given, state = READY;
        board_start(setup.top, setup.periods, setup.safe >> 3);
        board_unlock();
        rest();
        report.token = command[1];
    } else if ((command[0] == REST || command[0] == PING) && length == 2) {
        if (command[0] == REST && (state != READY || command[1] != report.token)) rest(); /* once, if repeated */
        report.token = command[1];
    } else if (command[0] == HELLO && length == 1) {
        end_data();
        frames_open(IDENTITY);
        for (const char *letter = identity; *letter; letter++) frames_put(*letter);
        frames_close();
    } else {
        return;
    }
    heard = true;
    report.owes_status = state != RUNNING;
}

/* One small piece of the main loop's work. The samples come first. */
static inline void core_poll(void) {
    if (frames_room() < LONGEST_REPLY) return;
    uint8_t now = state; /* before the look at the samples, so that a status follows the last of them */
    if (sent != made) {
        send_sample();
    } else if (now != RUNNING && (report.owes_status || now != report.told)) {
        send_status(now);
    } else {
        report.told = now;
        for (uint8_t count = 0; count < 8 && in_read != in_written; count++) {
            uint8_t length = frames_take();
            if (length) {
                obey(length);
                break;
            }
        }
    }
}
