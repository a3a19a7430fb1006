// An Uno in a second simulator, with a focus between the real D9 pin and A0. Its serial port is our input and output.
// usage: node avr8js_uno.js AVR8JS_FOLDER IMAGE.bin GROWTH_RATE OMEGA INPUT_GAIN
const fs = require("fs");
const avr = require(process.argv[2]);
const [growth, omega, gain] = process.argv.slice(4).map(Number);

const flash = new Uint16Array(0x4000);
new Uint8Array(flash.buffer).set(fs.readFileSync(process.argv[3]));
const cpu = new avr.CPU(flash, 2048);
const port = new avr.AVRIOPort(cpu, avr.portBConfig);
const serial = new avr.AVRUSART(cpu, avr.usart0Config, 16e6);
const converter = new avr.AVRADC(cpu, avr.adcConfig);
new avr.AVRTimer(cpu, avr.timer1Config);
new avr.AVRWatchdog(cpu, avr.watchdogConfig, new avr.AVRClock(cpu, 16e6, avr.clockConfig));

// z' = (growth - i omega) z + gain u, exactly, from edge to edge of the pin. It waits until the LED first lights.
let x = 0.3, y = 0, force = 0, since = 0, started = false;
function advance() {
  const dt = started ? (cpu.cycles - since) / 16e6 : 0, size = growth ** 2 + omega ** 2;
  const restX = (-gain * force * growth) / size, restY = (-gain * force * omega) / size;
  const c = Math.exp(growth * dt) * Math.cos(omega * dt), s = Math.exp(growth * dt) * Math.sin(omega * dt);
  [x, y] = [restX + c * (x - restX) + s * (y - restY), restY + c * (y - restY) - s * (x - restX)];
  since = cpu.cycles;
}
port.addListener(() => {
  advance();
  force = port.pinState(1) === avr.PinState.High ? 2.5 : -2.5;
  started ||= port.pinState(5) === avr.PinState.High;
});
converter.onADCRead = () => {
  advance();
  const steps = Math.min(Math.max(Math.round(((x + 2.5) / 5) * 1024), 0), 1023);
  cpu.addClockEvent(() => converter.completeADCRead(steps), converter.sampleCycles);
};

const arrived = [];
let sent = [];
serial.onByteTransmit = (byte) => sent.push(byte);
process.stdin.on("data", (bytes) => arrived.push(...bytes)).on("end", process.exit).on("error", process.exit);
(function run() {
  for (const end = cpu.cycles + 16000; cpu.cycles < end; ) {
    avr.avrInstruction(cpu);
    cpu.tick();
    if (arrived.length && !serial.rxBusy && serial.writeByte(arrived[0]) !== false) arrived.shift();
  }
  if (sent.length) process.stdout.write(Buffer.from(sent));
  sent = [];
  setImmediate(run);
})();
