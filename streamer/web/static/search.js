// Finding rows by what people type: in any order, and whatever the accents and the punctuation.

// Letters that Unicode does not take apart, and how people spell some of them out.
const PLAIN_LETTERS = { ø: "o", ł: "l", ß: "ss", đ: "d", ð: "d", þ: "th", æ: "ae", œ: "oe", ı: "i", ħ: "h" };
const SPELLED_OUT = { ø: "oe", ö: "oe", ä: "ae", ü: "ue", å: "aa", ß: "s", đ: "dj" };

const respelled = (text, letters) => text.replace(/[^ -~]/gu, (letter) => letters[letter] ?? letter);
const isNumeral = (term) => /^\p{N}/u.test(term);

/** Return the runs of letters and the numbers in a text. */
function termsOf(text, letters = {}) {
  const plain = respelled(respelled(text.normalize("NFC").toLowerCase(), letters).normalize("NFKD").replace(/[\p{M}ʼʻ]/gu, ""), PLAIN_LETTERS);
  return plain.toLowerCase().match(/\p{L}+|\p{N}+/gu) ?? [];
}

const sameNumber = (a, b) => a.replace(/^0+/, "") === b.replace(/^0+/, "");
const fitsTerm = (typed, term) => term !== undefined && (isNumeral(typed) ? sameNumber(typed, term) : term.startsWith(typed));

// From the strictest on. Each takes the terms that were typed, and those of each of a row's texts.
const asPhrase = (typed, texts) =>
  typed.length > 1 && typed.some(isNumeral) && texts.some((terms) => terms.some((_, start) => typed.every((each, i) => fitsTerm(each, terms[start + i]))));
const withWholeNumbers = (typed, texts) =>
  typed.every((each) => texts.some((terms) => (isNumeral(each) ? terms.some((term) => sameNumber(each, term)) : terms.join("").includes(each))));
const anywhere = (typed, texts) => typed.every((each) => texts.some((terms) => terms.join("").includes(each)));

/** Return the items that match by the strictest rule that any does. So "bed 4" is not bed 41 too. */
export function searchFor(query, items, textsOf) {
  const typed = termsOf(query);
  if (!typed.length) return items;
  const texts = items.map((item) => textsOf(item).filter(Boolean).flatMap((text) => [termsOf(text), termsOf(text, SPELLED_OUT)]));
  for (const rule of [asPhrase, withWholeNumbers, anywhere]) {
    const found = items.filter((_, i) => rule(typed, texts[i]));
    if (found.length) return found;
  }
  return [];
}
