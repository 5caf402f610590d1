// Taking the electrodes' offset and wander off raw ECG, without changing the ST segment.
//
// A high-pass filter would bend the ST segment. A curve through the PR segments does not, because
// those are the level from which ST is measured.

const PR_FROM_S = 0.03; // before the QRS onset
const PR_LASTS_S = 0.02; // one cycle of 50 Hz, so mains hum averages out
const LONGEST_CURVE_S = 3; // PR segments further apart are joined by a straight line

/**
 * Return one lead's microvolts between two times, as `values` that start at `fromS`.
 * Without `isLevelled`, or without a PR segment between those times, only a constant is taken off.
 */
export function levelled(piece, lead, fromS, toS, isLevelled) {
  const row = piece.rows.get(lead);
  const index = (atS) => Math.max(0, Math.min(row.length, Math.round((atS - piece.fromS) * piece.fsHz)));
  const [first, end] = [index(fromS), index(toS)];
  const knots = piece.beats.flatMap(({ qrsOnsetS }) => {
    if (qrsOnsetS === null) return [];
    const segment = row.subarray(index(qrsOnsetS - PR_FROM_S), index(qrsOnsetS - PR_FROM_S + PR_LASTS_S));
    const uv = segment.reduce((sum, each) => sum + each, 0) / segment.length;
    return Number.isNaN(uv) ? [] : [{ at: index(qrsOnsetS - PR_FROM_S + PR_LASTS_S / 2), uv }];
  });
  const [values, shown] = [row.slice(first, end), knots.filter(({ at }) => at >= first && at < end)];
  const hasCurve = isLevelled && shown.length > 0;
  const offsetUv = middleValue(shown.length ? Float64Array.from(shown, ({ uv }) => uv) : values);
  const curve = hasCurve && curveThrough(knots, row, LONGEST_CURVE_S * piece.fsHz);
  for (let i = 0; i < values.length; i++) values[i] -= hasCurve ? curve[first + i] : offsetUv;
  return { values, fromS: piece.fromS + first / piece.fsHz, fsHz: piece.fsHz, hasCurve };
}

function middleValue(values) {
  const sorted = values.filter((uv) => !Number.isNaN(uv)).sort();
  return sorted[sorted.length >> 1];
}

/** Return a level for each sample of `row`: a cubic Hermite spline, which is flat beyond its ends. */
function curveThrough(knots, row, longest) {
  const curve = new Float64Array(row.length).fill(knots[0].uv);
  const slopeAt = (number) => {
    const near = (other) => (other && Math.abs(other.at - knots[number].at) <= longest ? other : knots[number]);
    const [before, after] = [near(knots[number - 1]), near(knots[number + 1])];
    return (after.uv - before.uv) / (after.at - before.at);
  };
  for (let number = 1; number < knots.length; number++) {
    const [from, to] = [knots[number - 1], knots[number]];
    const [length, rise] = [to.at - from.at, to.uv - from.uv];
    const gap = length > longest ? row.subarray(from.at, to.at).findIndex(Number.isNaN) : -1;
    if (gap >= 0) {
      // The offset may jump while signal is lost, so each side keeps its own level.
      curve.fill(from.uv, from.at, from.at + gap).fill(to.uv, from.at + gap, to.at);
      continue;
    }
    const [out, into] = [number - 1, number].map((each) => (length > longest ? 0 : slopeAt(each) * length - rise));
    for (let i = 0; i < length; i++) {
      const t = i / length;
      curve[from.at + i] = from.uv + t * rise + t * (1 - t) * ((1 - t) * out - t * into);
    }
  }
  return curve.fill(knots.at(-1).uv, knots.at(-1).at);
}
