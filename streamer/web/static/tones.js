// Alarm sounds, after the bursts of IEC 60601-1-8: ten pulses for high priority, three for medium, two for low.

const [C4, E4, G4, C5] = [261.6, 329.6, 392.0, 523.3];
const CARDIAC_NOTES = [C4, E4, G4, G4, C5];
const HARMONICS = [0, 1, 0.8, 0.65, 0.5, 0.4, 0.3]; // the standard wants four, within 15 dB of the first
const EDGE_SHARE = 0.15; // of a pulse, for its rise and for its fall

/** `gapsS` lie between the pulses, and `restS` between two bursts. */
const BURSTS = {
  high: { pulseS: 0.15, gapsS: [0.08, 0.08, 0.31, 0.08, 0.7, 0.08, 0.08, 0.31, 0.08], restS: 3, gain: 0.9 },
  medium: { pulseS: 0.2, gapsS: [0.18, 0.18], restS: 8, gain: 0.6 },
  low: { pulseS: 0.2, gapsS: [0.18], restS: 30, gain: 0.4 },
};

export class Speaker {
  #context = null;
  #output = null;

  /** Browsers play nothing until the page has been clicked, unless they are set up to. */
  get isReady() {
    return this.#context?.state === "running";
  }

  /** Get ready, if the browser allows that by now. */
  prepare() {
    if (this.isReady || !globalThis.AudioContext) return;
    const probe = new Audio();
    probe.play().catch(() => null);
    if (probe.paused) return;
    probe.pause();
    this.#context ??= new AudioContext();
    this.#context.resume().catch(() => null);
  }

  /** Play one burst, and return the seconds until the next is due. One that is not cardiac keeps to one note. */
  play(priority, isCardiac) {
    this.stop();
    const [context, { pulseS, gapsS, restS, gain }] = [this.#context, BURSTS[priority]];
    const periodicWave = new PeriodicWave(context, { imag: HARMONICS });
    this.#output = new GainNode(context, { gain });
    this.#output.connect(context.destination);
    let atS = context.currentTime + 0.05;
    [...gapsS, restS].forEach((gapS, number) => {
      const frequency = isCardiac ? CARDIAC_NOTES[number % CARDIAC_NOTES.length] : C4;
      const [tone, envelope] = [new OscillatorNode(context, { periodicWave, frequency }), new GainNode(context, { gain: 0 })];
      envelope.gain.setValueAtTime(0, atS);
      envelope.gain.linearRampToValueAtTime(1, atS + EDGE_SHARE * pulseS);
      envelope.gain.setValueAtTime(1, atS + (1 - EDGE_SHARE) * pulseS);
      envelope.gain.linearRampToValueAtTime(0, atS + pulseS);
      tone.connect(envelope).connect(this.#output);
      tone.start(atS);
      tone.stop(atS + pulseS);
      atS += pulseS + gapS;
    });
    return atS - context.currentTime;
  }

  stop() {
    this.#output?.disconnect();
    this.#output = null;
  }
}
