// MkDocs's own search needs a web server. This one loads its index by script tags.
const searchBox = document.getElementById("mkdocs-search-query");

function searchManual({ docs }) {
  const results = document.getElementById("mkdocs-search-results");
  const sections = new Map(docs.map((each) => [each.location, each]));
  // The stemmer trips over a possessive, and lunr would keep "Fay–Herriot" or "fb.fit(data" whole.
  const plain = (text) => text.replace(/['’]s\b|[–.(=]/g, " ");
  // The guides come before the API's many short entries and the tables of timings.
  const boost = ({ location }) => (/^(reference\/api|benchmarks)/.test(location) ? 0.3 : 1);
  const index = lunr(function () {
    this.ref("location");
    this.field("title", { boost: 10, extractor: (each) => plain(each.title) });
    this.field("text", { extractor: (each) => plain(each.text) });
    // A whole page is listed too, but its sections hold the same text.
    for (const each of docs) if (each.location.includes("#")) this.add(each, { boost: boost(each) });
  });

  function show() {
    const words = lunr.tokenizer(plain(searchBox.value)).map((word) => String(lunr.trimmer(word)));
    const find = (options) => index.query((query) => query.term(words, options));
    let found = find({});
    if (!found.length) found = find({ wildcard: lunr.Query.wildcard.TRAILING, usePipeline: false });
    const matched = (result) => Object.keys(result.matchData.metadata).length;
    found.sort((a, b) => matched(b) - matched(a));
    results.replaceChildren(found.length || !words.length ? "" : "Nothing was found.");
    for (const { ref } of found.slice(0, 30)) {
      const { title, text } = sections.get(ref);
      const at = Math.max(text.toLowerCase().indexOf(words[0]) - 60, 0);
      const [article, heading, link, summary] = ["article", "h3", "a", "p"].map((tag) =>
        document.createElement(tag),
      );
      const page = sections.get(ref.split("#")[0]).title;
      link.href = `${base_url}/${ref}`;
      link.textContent = page === title ? title : `${page} › ${title}`;
      summary.textContent = `${at ? "… " : ""}${text.slice(at, at + 220)} …`;
      heading.append(link);
      article.append(heading, summary);
      results.append(article);
    }
  }

  searchBox.value = new URLSearchParams(location.search).get("q") ?? "";
  searchBox.addEventListener("input", show);
  show();
}

if (searchBox) {
  for (const name of ["lunr.js", "index.js"]) {
    const script = document.createElement("script");
    Object.assign(script, { src: `${base_url}/search/${name}`, async: false });
    document.body.append(script);
  }
}
