// Finds pairs of regions by what a reader types: one region or network, or two with any separator.
// Names may hold separators themselves, so text is compared as words, and every cut is tried.
const FILLERS = new Set(["the", "between", "network", "networks"]);
const JOINERS = new Set(["and", "vs", "versus", "with", "to"]);

// Returns a text's words, and the places of those that follow something other than a name's own punctuation.
function wordsOf(text) {
  const [words, cuts] = [[], new Set()];
  for (const [, gap, word] of text.normalize("NFC").toLowerCase().matchAll(/([^\p{L}\p{M}\p{N}]*)([\p{L}\p{M}\p{N}]+)/gu)) {
    if (JOINERS.has(word) || /[^\s_.()-]|\s-|-\s/.test(gap)) cuts.add(words.length);
    if (!JOINERS.has(word) && !FILLERS.has(word)) words.push(word);
  }
  return { words, cuts };
}

// Takes each region's names, and returns a function from a query to a test of two regions' places.
function pairSearch(names) {
  const regions = names.map((own) => own.map((name) => wordsOf(name).words));
  const wholeNames = regions.map((own) => new Set(own.map((words) => words.join(" "))));
  const hasWord = (words, typed) => words.some((word) => (/^\d+$/.test(typed) ? word === typed : word.includes(typed)));

  // The regions that have these words as a whole name, or else those that have each of them somewhere.
  function find(typed) {
    let hits = wholeNames.map((own) => own.has(typed.join(" ")));
    const isExact = hits.includes(true);
    if (!isExact) hits = regions.map((own) => typed.every((word) => hasWord(own.flat(), word)));
    return { hits, isExact, isFound: hits.includes(true) };
  }
  const between = (one, other) => (a, b) => (one.hits[a] && other.hits[b]) || (one.hits[b] && other.hits[a]);

  return (query) => {
    // A conclusion names a pair as "A – B (12:34)".
    const { words, cuts } = wordsOf(query.match(/\((\d+:\d+)\)\s*$/)?.[1] ?? query);
    if (!words.length) return () => true;
    const whole = find(words);
    const eitherEnd = (a, b) => whole.hits[a] || whole.hits[b];
    if (whole.isExact) return eitherEnd;
    if (words[0] === "within" && words.length > 1) return between(find(words.slice(1)), find(words.slice(1)));

    const halves = [];
    for (let k = 1; k < words.length; k++) {
      const [one, other] = [find(words.slice(0, k)), find(words.slice(k))];
      const isMarked = cuts.has(k) || words.slice(0, k).join() === words.slice(k).join();
      if (one.isFound && other.isFound) halves.push({ test: between(one, other), isExact: one.isExact && other.isExact, isMarked });
    }
    const clear = halves.find((half) => half.isExact && half.isMarked) ?? halves.find((half) => half.isExact) ?? halves.find((half) => half.isMarked);
    if (clear) return clear.test;
    return whole.isFound ? eitherEnd : (a, b) => halves.some((half) => half.test(a, b));
  };
}
