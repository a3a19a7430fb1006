/* The port to a desktop computer, for the tests. It is also the shortest example of a port. */
#include "core.h"

static uint16_t pin, converter;

static inline uint16_t board_reading(void) { return converter; }
static void board_start(uint16_t top, uint8_t periods, uint16_t steps) { (void)top, (void)periods, pin = steps; }
static inline void board_output(uint16_t steps) { pin = steps; }
static void board_force(uint16_t steps) { pin = steps; }
static void board_light(bool on) { (void)on; }
static void board_transmit(void) {}
static void board_lock(void) {}
static void board_unlock(void) {}

static inline int32_t board_product(int16_t value, uint16_t factor) { return (int32_t)value * factor; }
static inline int16_t board_share(int16_t value, uint8_t part) { return (value * part + 128) >> 8; }

static uint16_t board_crc(uint16_t crc, uint8_t byte) {
    crc ^= byte;
    for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0x8408 : 0);
    return crc;
}

/* Hand over bytes, run one tick unless the reading is negative, and return how many bytes are in `reply`. */
int host_exchange(const uint8_t *bytes, int count, int reading, uint8_t *reply, int *pin_steps) {
    int length = 0;
    for (int at = 0; at <= count; at++) {
        if (at < count) frames_received(bytes[at]);
        else if (reading >= 0) converter = reading, core_tick();
        for (int round = 0; round < 4; round++) core_poll();
        while (frames_waiting()) reply[length++] = frames_next();
    }
    *pin_steps = pin;
    return length;
}
