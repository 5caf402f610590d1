// Loading a stretch of ECG with its beats. All times that leave this file are Unix seconds.

const SHORTEST_PIECE_S = 0.05;
const SHORTEST_GAP_S = 0.015; // two pieces that touch may be one sample apart
const ROUNDING_SAMPLES = 0.01; // as the service allows
const SAME_BEAT_S = 0.15;

/** Return the result whose window's middle is nearest to a moment. */
export function nearestResult(results, atS) {
  const distance = (result) => Math.abs(result.originS + (result.start_s + result.end_s) / 2 - atS);
  return results.reduce((best, result) => (distance(result) < distance(best) ? result : best), results[0]);
}

/**
 * Return the `results` between two times, and the ECG as `pieces`, oldest first.
 *
 * A session's ECG is asked for by its own seconds, so its beats fall on the right samples even if
 * the device's clock drifts. What no result accounts for is then asked for by the time of day.
 */
export async function loadStretch(routes, fromS, toS, signal) {
  const results = await routes.results({ fromS, toS }, signal);
  const middleS = (fromS + toS) / 2;
  const sessions = new Set([nearestResult(results, middleS), ...results].filter(Boolean).map((result) => result.session));
  const pieces = [];
  for (const session of [...sessions, null]) {
    const own = results.filter((result) => result.session === session);
    const originS = nearestResult(own, middleS)?.originS ?? 0;
    for (const hole of holesBetween(pieces, session === null ? fromS : Math.max(fromS, originS), toS)) {
      const ecg = await routes.ecg({ session, fromS: hole.fromS - originS, toS: hole.toS - originS }, signal);
      if (!ecg) continue;
      // A session's ECG begins with its first sample at or after the time that was asked for.
      const startS = session === null ? hole.fromS : originS + Math.ceil((hole.fromS - originS) * ecg.fs - ROUNDING_SAMPLES) / ecg.fs;
      const piece = pieceOf(ecg, startS);
      if (piece) pieces.push({ ...piece, beats: beatsOf(own, originS).filter(({ atS }) => atS >= piece.fromS && atS < piece.toS) });
    }
    pieces.sort((a, b) => a.fromS - b.fromS);
  }
  return { fromS, toS, results, pieces };
}

/** Return what sorted spans leave free between two times. */
function holesBetween(spans, fromS, toS, shortestS = SHORTEST_PIECE_S) {
  const holes = [];
  let freeS = fromS;
  for (const span of [...spans, { fromS: toS, toS }]) {
    const endS = Math.min(span.fromS, toS);
    if (endS - freeS >= shortestS) holes.push({ fromS: freeS, toS: endS });
    freeS = Math.max(freeS, span.toS);
  }
  return holes;
}

/** Return the spans between two times in which no lead has a sample. */
export function gapsIn({ pieces }, fromS, toS) {
  return holesBetween(pieces.flatMap((piece) => piece.arrived), fromS, toS, SHORTEST_GAP_S);
}

/** Return each lead's microvolts, with NaN for a missing sample, and the spans that `arrived`. */
function pieceOf({ fs: fsHz, leads, samples_uv: samples }, startS) {
  const runs = [];
  samples.forEach((row, i) => {
    if (!row?.some((uv) => uv !== null)) return;
    if (runs.at(-1)?.end === i) runs.at(-1).end++;
    else runs.push({ first: i, end: i + 1 });
  });
  if (!runs.length) return null;
  const kept = samples.slice(runs[0].first, runs.at(-1).end);
  const arrived = runs.map(({ first, end }) => ({ fromS: startS + first / fsHz, toS: startS + end / fsHz }));
  const rows = new Map(leads.map((lead, column) => [lead, Float64Array.from(kept, (row) => row?.[column] ?? NaN)]));
  return { fsHz, rows, arrived, fromS: arrived[0].fromS, toS: arrived.at(-1).toS };
}

/**
 * Return one session's beats, each from the window that has it nearest to its middle.
 * A beat `followsOn` if the signal since the one before it was judged, so none can lie between them.
 */
function beatsOf(results, originS) {
  // In fibrillation, and in signal that cannot be judged, the peaks that were found may not be beats.
  const judged = results.filter(({ rhythm }) => rhythm && rhythm !== "ventricular_fibrillation");
  const beats = [];
  let followsOn = false;
  judged.forEach(({ beats: found, start_s: startS, end_s: endS }, number) => {
    const [earlierEndS, laterStartS] = [judged[number - 1]?.end_s ?? -Infinity, judged[number + 1]?.start_s ?? Infinity];
    const [afterS, untilS] = [(earlierEndS + startS) / 2 - SAME_BEAT_S, (endS + laterStartS) / 2 + SAME_BEAT_S];
    if (startS > earlierEndS) followsOn = false;
    found.r_s.forEach((peakS, i) => {
      const [atS, onsetS] = [originS + peakS, found.qrs_onset_s[i]];
      if (peakS < afterS || peakS > untilS || atS < (beats.at(-1)?.atS ?? -Infinity) + SAME_BEAT_S) return;
      beats.push({ atS, followsOn, label: found.label[i], qrsOnsetS: onsetS === null ? null : originS + onsetS });
      followsOn = true;
    });
  });
  return beats;
}
