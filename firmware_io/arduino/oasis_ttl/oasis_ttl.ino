// oasis_rt TTL firmware, for the Arduino Uno and Nano (ATmega328P at 16 MHz).
//
// Lines 0 to 5 are pins 2 to 7. Fit a 10 kilohm pull-down to each line in use: pins float during a reset.
// The protocol is described in docs/reference/protocols.md of oasis_rt. MIT licence.

#if !defined(__AVR_ATmega328P__) || F_CPU != 16000000L
#error "This firmware needs an ATmega328P at 16 MHz: choose the Arduino Uno or Nano board."
#endif

#include "lines.h"
#include "messages.h"

// No pulse is longer than this, whatever the host asks for. Lower it to suit your laser.
const uint32_t MAX_WIDTH_MS = 1000;

const uint8_t VERSION = 1;
const uint32_t MAX_WIDTH = MAX_WIDTH_MS * lines::TICKS_PER_MS;
const uint32_t MIN_TICKS = 4;  // of a pulse and of a gap
const uint32_t MIN_PERIOD = lines::TICKS_PER_MS;  // faster trains could leave no time for loop()

// In any state but ARMED all lines are low, and stay so until the next HELLO.
enum State : uint8_t { ARMED, RESET, WATCHDOG, LOST_COMMAND, LATE_TRIGGER, REFUSED };

State state = RESET;
uint8_t sequence = 0;  // of the last command obeyed
uint8_t loaded = 0;    // the lines that have been given a pulse since HELLO
uint32_t watchdogTicks = 0;
uint32_t heardAt = 0;
uint8_t reportedPlaying = 0;
bool identityDue = false;
bool reportDue = true;

void disarm(State reason) {
  lines::stop();
  state = reason;
}

void hello() {
  disarm(RESET);
  identityDue = true;
  if (messages::takeSeptet() != VERSION) return;
  watchdogTicks = messages::takeNumber();
  heardAt = lines::clock();
  sequence = loaded = 0;
  state = ARMED;
}

void load() {
  uint8_t line = messages::takeSeptet();
  uint32_t width = messages::takeNumber();
  uint32_t gap = messages::takeNumber();
  uint32_t count = messages::takeNumber();
  bool possible = line < lines::COUNT && width >= MIN_TICKS && width <= MAX_WIDTH && gap >= MIN_TICKS &&
                  count >= 1 && count <= 0xFFFF && (count == 1 || width + gap >= MIN_PERIOD);
  if (!possible || (lines::playing() & _BV(line))) return disarm(REFUSED);
  lines::load(line, width, gap, count);
  loaded |= _BV(line);
}

void fire() {
  uint8_t mask = messages::takeSeptet();
  uint32_t ticksLeft = (messages::takeNumber() - heardAt) & messages::NUMBER_MASK;
  if (ticksLeft > messages::NUMBER_MASK / 2) return disarm(LATE_TRIGGER);
  if ((mask & ~loaded) || (mask & lines::playing())) return disarm(REFUSED);
  lines::start(mask);
}

void obey(uint8_t command) {
  reportDue = true;
  if (command == messages::HELLO) return hello();
  if (command == messages::STOP) return lines::stop();
  if (state != ARMED) return;
  // After a lost LOAD, a FIRE would play the wrong pulse.
  uint8_t number = messages::takeSeptet();
  if (number != ((sequence + 1) & 0x7F)) return disarm(LOST_COMMAND);
  sequence = number;
  heardAt = lines::clock();
  if (command == messages::FIRE) fire();
  if (command == messages::LOAD) load();
}

void reply() {
  uint8_t playing = lines::playing();
  if (identityDue) {
    identityDue = false;
    messages::beginReply(messages::IDENTITY);
    messages::putSeptet(VERSION);
    messages::putSeptet(lines::COUNT);
    messages::putNumber(MAX_WIDTH);
  } else if (reportDue || playing != reportedPlaying) {
    reportDue = false;
    reportedPlaying = playing;
    messages::beginReply(messages::REPORT);
    messages::putSeptet(state);
    messages::putSeptet(sequence);
    messages::putSeptet(playing);
    messages::putNumber(lines::clock());
  }
}

void setup() {
  TIMSK0 = 0;  // the interrupt behind millis() would delay edges
  lines::begin();
  messages::begin();
}

void loop() {
  if (state == ARMED && lines::clock() - heardAt > watchdogTicks) {
    disarm(WATCHDOG);
    reportDue = true;
  }
  if (uint8_t command = messages::receive()) {
    obey(command);
  } else if (!messages::transmit() && !messages::isReceiving()) {
    reply();
  }
}
