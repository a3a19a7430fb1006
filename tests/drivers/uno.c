/* An Arduino Uno in simavr, with an unstable oscillator between PWM pin 9 and analog pin 0.
 *
 * usage: uno FIRMWARE.hex SHARED GROWTH_RATE OMEGA
 * It prints the name of its serial port, and keeps two doubles in the file SHARED up to date:
 * the simulated time, and the mean voltage on pin 9. Past the time in a third, it crawls unless its serial port is busy,
 * so that a busy computer adds next to no latency.
 */
#define _GNU_SOURCE
#include <avr_adc.h>
#include <avr_uart.h>
#include <complex.h>
#include <fcntl.h>
#include <math.h>
#include <sim_avr.h>
#include <sim_hex.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <termios.h>
#include <unistd.h>

enum { PORTB = 0x25, TCCR1A = 0x80, OCR1A = 0x88, CYCLES = 1600, PATIENCE = 15 /* steps of 0.1 ms */ };
static int port, ready = 1, idle;

static void sent(avr_irq_t *irq, uint32_t value, void *unused) {
    unsigned char byte = value;
    idle = 0;
    if (write(port, &byte, 1) < 0) return; /* nobody is listening */
}

static void flow(avr_irq_t *irq, uint32_t value, void *on) { ready = on != NULL; }

int main(int count, char **argument) {
    avr_t *avr = avr_make_mcu_by_name("atmega328p");
    avr_init(avr);
    avr->frequency = 16000000;
    avr->vcc = avr->avcc = avr->aref = 5000;
    uint32_t size, start, flags = 0;
    uint8_t *code = read_ihex_file(argument[1], &size, &start);
    avr_loadcode(avr, code, size, start);
    volatile double *shared = mmap(NULL, 24, PROT_READ | PROT_WRITE, MAP_SHARED, open(argument[2], O_RDWR), 0);

    struct termios raw;
    port = posix_openpt(O_RDWR | O_NOCTTY | O_NONBLOCK);
    grantpt(port);
    unlockpt(port);
    tcgetattr(port, &raw);
    cfmakeraw(&raw);
    tcsetattr(port, TCSANOW, &raw);
    printf("%s\n", ptsname(port));
    fflush(stdout);

    avr_ioctl(avr, AVR_IOCTL_UART_SET_FLAGS('0'), &flags); /* no sleeping, no console */
    avr_irq_t *uart = avr_io_getirq(avr, AVR_IOCTL_UART_GETIRQ('0'), 0);
    avr_irq_t *analog = avr_io_getirq(avr, AVR_IOCTL_ADC_GETIRQ, ADC_IRQ_ADC0);
    avr_irq_register_notify(uart + UART_IRQ_OUTPUT, sent, NULL);
    avr_irq_register_notify(uart + UART_IRQ_OUT_XON, flow, &ready);
    avr_irq_register_notify(uart + UART_IRQ_OUT_XOFF, flow, NULL);

    /* z' = (growth - i omega) z + u - growth |z|^2 z / 4: a limit cycle of 2 V about 2.5 V. */
    double growth = atof(argument[3]), step = CYCLES / 16e6;
    double complex pole = growth - I * atof(argument[4]), turn = cexp(pole * step), z = 1.0;
    int parent = getppid();
    for (avr_cycle_count_t next = CYCLES; getppid() == parent; next += CYCLES) {
        while (avr->cycle < next) avr_run(avr);
        unsigned char byte;
        idle++;
        for (int naps = 0; naps < 30; naps++, usleep(100)) {
            for (; ready && read(port, &byte, 1) == 1; idle = 0) avr_raise_irq(uart + UART_IRQ_INPUT, byte);
            if (idle < PATIENCE || shared[0] < shared[2]) break;
        }
        int modulated = avr->data[TCCR1A] & 0x80;
        double volts = modulated ? avr->data[OCR1A] * 5.0 / 255 : 5.0 * (avr->data[PORTB] >> 1 & 1);
        if (modulated) { /* the circuit waits for the first PWM value */
            z = turn * z + (turn - 1) / pole * (volts - 2.5);
            z *= 1 - growth * step * creal(z * conj(z)) / 4;
        }
        avr_raise_irq(analog, fmin(fmax(2500 + 1000 * creal(z), 0), 5000));
        shared[0] = avr->cycle / 16e6;
        shared[1] = volts;
    }
}
