// The monitor's buttons. They claim nothing until the loop has answered.

const ANSWER_WITHIN = 5000; // milliseconds; the output gets a few seconds to confirm a stop
const CROWDED = 300; // after which a command may be waiting for one of the browser's six connections
const SHOWN_FOR = 4000; // good news only, since someone else may change the state
const CONFIRM_AFTER = 400; // so that a double click does not arm

class Commands {
  #makeRoom;
  #askedAt = null; // when Arm was first clicked
  #arming = Promise.resolve();
  #isArming = false;
  #newest = 0;

  /** `makeRoom(answered)` gives up the page's stream of events until that promise is settled. */
  constructor(allowed, makeRoom) {
    this.#makeRoom = makeRoom;
    for (const name of allowed) $(name).hidden = false;
    if (allowed.length) {
      $("subtitle").textContent = allowed.includes("arm") ? "" : "This page can disarm the loop, but not arm it.";
    }
    $("disarm").onclick = () => this.#disarm();
    $("arm").onclick = () => this.#arm();
    $("arm").onblur = () => this.#ask(null);
  }

  /** Disarm stays within reach for as long as the loop may be running. */
  offer({ canArm, ended }) {
    $("arm").disabled = !canArm;
    $("disarm").disabled = ended;
    if (!canArm || performance.now() - this.#askedAt > SHOWN_FOR) this.#ask(null);
  }

  /** Another run has taken the port, and has a secret of its own. */
  expire() {
    $("arm").hidden = $("disarm").hidden = true;
    $("subtitle").textContent = "This is a new run. To disarm it, open the address that it printed.";
  }

  #ask(now) {
    this.#askedAt = now;
    $("arm").textContent = now === null ? "Arm" : "Confirm";
  }

  #arm() {
    if (this.#askedAt === null) return this.#ask(performance.now());
    if (performance.now() - this.#askedAt < CONFIRM_AFTER || this.#isArming) return;
    this.#ask(null);
    this.#isArming = true;
    this.#arming = this.#send("arm", "The loop has not answered, and may be armed.").then(() => {
      this.#isArming = false;
    });
  }

  #disarm() {
    const send = () => this.#send("disarm", "The stop is not confirmed. Shutter the laser, or switch it off.");
    this.#ask(null);
    if (this.#isArming) this.#arming.then(send); // in case this one overtakes it
    send();
  }

  async #send(name, otherwise) {
    const number = ++this.#newest;
    const show = (text, failed) => {
      if (number === this.#newest) Object.assign($("answer"), { textContent: text, className: failed ? "failed" : "" });
    };
    show("Waiting for the loop's answer…", true);
    const answered = this.#post(name, otherwise);
    const crowded = setTimeout(() => this.#makeRoom(answered), CROWDED);
    const { done, text } = await answered;
    clearTimeout(crowded);
    show(text, !done);
    if (done) setTimeout(() => show("", false), SHOWN_FOR);
  }

  /** A late stop is still better than none, so only arming is called off. */
  #post(name, otherwise) {
    const failure = (cause) => ({ done: false, text: `${otherwise} ${cause}`.trim() });
    const signal = name === "arm" ? AbortSignal.timeout(ANSWER_WITHIN) : undefined;
    const answer = fetch(name, { method: "POST", signal })
      .then((response) => (response.ok ? response.json() : failure(`${response.statusText}.`)))
      .catch(() => failure("The run cannot be reached."));
    return Promise.race([answer, new Promise((resolve) => setTimeout(resolve, ANSWER_WITHIN, failure("")))]);
  }
}
