// MkDocs's own search needs a web server. This one loads its index by script tags.
const searchBox = document.getElementById("mkdocs-search-query");

function searchManual({ docs }) {
  const results = document.getElementById("mkdocs-search-results");
  const sections = new Map(docs.map((each) => [each.location, each]));
  const plain = (text) => text.replace(/['’]s\b/g, ""); // The stemmer trips over a possessive.
  const index = lunr(function () {
    this.ref("location");
    this.field("title", { boost: 10, extractor: (each) => plain(each.title) });
    this.field("text", { extractor: (each) => plain(each.text) });
    // A whole page is listed too, but its sections hold the same text.
    docs.filter((each) => each.location.includes("#")).forEach((each) => this.add(each));
  });

  function show() {
    const words = lunr.tokenizer(plain(searchBox.value)).map((word) => String(lunr.trimmer(word)));
    const found = index.query((query) => words.forEach((word) => query.term(word)));
    const matched = (result) => Object.keys(result.matchData.metadata).length;
    found.sort((a, b) => matched(b) - matched(a));
    results.replaceChildren(found.length || !words.length ? "" : "Nothing was found.");
    for (const { ref } of found.slice(0, 30)) {
      const { title, text } = sections.get(ref);
      const at = Math.max(text.toLowerCase().indexOf(words[0]) - 60, 0);
      const [article, heading, link, summary] = ["article", "h3", "a", "p"].map((tag) =>
        document.createElement(tag),
      );
      Object.assign(link, { href: `${base_url}/${ref}`, textContent: title });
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
