//! The manual's links work both in the repository and in the API docs, and no page escapes the guide.
//!
//! Write ordinary links in a page, and then run `LARDER_FIX_LINKS=1 cargo test --test docs`. That turns
//! them into the references that `src/pages.rs` needs.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read(path: impl AsRef<Path>) -> String {
    let text = fs::read_to_string(root().join(path)).unwrap();
    text.replace("\r\n", "\n")
}

fn markdown_in(folder: &str) -> Vec<PathBuf> {
    let files = fs::read_dir(root().join(folder)).unwrap();
    let mut paths = Vec::from_iter(files.map(|file| file.unwrap().path()));
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "md"));
    assert!(!paths.is_empty());
    paths
}

/// Whether a link's target is a file, rather than a URL or a heading of the same page.
fn is_file(target: &str) -> bool {
    !target.starts_with('#') && !target.contains("://")
}

/// Returns a page with its links to files written as references, and the targets of all its links.
/// A reference's label is its target.
fn with_references(page: &str) -> (String, BTreeSet<String>) {
    let is_definition = |line: &str| {
        let parts = line
            .strip_prefix('[')
            .and_then(|rest| rest.split_once("]: "));
        parts.is_some_and(|(label, target)| label == target)
    };
    let body = Vec::from_iter(page.lines().filter(|line| !is_definition(line))).join("\n");

    let (mut text, mut targets) = (String::new(), BTreeSet::new());
    let (mut rest, mut is_code) = (body.trim_end(), false);
    while let Some(character) = rest.chars().next() {
        text.push(character);
        rest = &rest[character.len_utf8()..];
        is_code ^= character == '`';
        if character == ']'
            && !is_code
            && let Some(inside) = rest.strip_prefix(['(', '['])
            && let Some((target, after)) = inside.split_once([')', ']'])
        {
            targets.insert(target.to_owned());
            if is_file(target) {
                text += &format!("[{target}]");
                rest = after;
            }
        }
    }

    let files = targets.iter().filter(|target| is_file(target));
    let definitions = String::from_iter(files.map(|file| format!("\n[{file}]: {file}")));
    let gap = if definitions.is_empty() { "" } else { "\n" };
    (format!("{text}{gap}{definitions}\n"), targets)
}

/// Where a page's link to a file goes in the API docs.
fn in_guide(target: &str) -> String {
    let example = target.strip_prefix("../examples/");
    if let Some(plot) = target.strip_prefix("plots/") {
        format!("data:,{plot}")
    } else if let Some(name) = example.and_then(|file| file.strip_suffix(".rs"))
        && !name.contains('/')
    {
        format!("crate::guide::examples::{name}")
    } else if let Some((page, heading)) = target.split_once(".md")
        && !page.contains('/')
    {
        format!("crate::guide::{}{heading}", page.replace('-', "_"))
    } else {
        "crate::guide#in-the-source".to_owned()
    }
}

/// The anchors that GitHub and rustdoc give to a page's headings.
fn anchors(page: &str) -> Vec<String> {
    let prose = page.split("```").step_by(2).flat_map(str::lines);
    let headings = prose.filter(|line| line.starts_with('#'));
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase();
        let is_dropped = |c: char| !c.is_alphanumeric() && !"-_".contains(c);
        words.replace(' ', "-").replace(is_dropped, "")
    };
    headings.map(anchor).collect()
}

/// The links of the page at `path` that lead to no file, or to no heading.
fn broken_links(path: &Path, page: &str) -> Vec<String> {
    let is_broken = |target: &String| {
        let (file, heading) = target.split_once('#').unwrap_or((target, ""));
        let linked = match file {
            "" => path.to_owned(),
            _ => path.with_file_name(file),
        };
        let has_heading = || anchors(&read(&linked)).iter().any(|found| found == heading);
        !(target.contains("://") || linked.exists() && (heading.is_empty() || has_heading()))
    };
    let targets = with_references(page).1.into_iter();
    targets.filter(is_broken).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for path in [markdown_in("."), markdown_in("docs")].concat() {
        let links = broken_links(&path, &read(&path)).into_iter();
        broken.extend(links.map(|link| format!("{}: {link}", path.display())));
    }
    assert!(broken.is_empty(), "broken links: {broken:#?}");
}

#[test]
fn a_broken_link_is_noticed() {
    let page = "[a](#none) [b][none.md] [c](size.md#none) [d](size.md#size) `e[0](code)`";
    let broken = broken_links(&root().join("docs/expiry.md"), page);
    assert_eq!(broken, ["#none", "none.md", "size.md#none"]);
}

#[test]
fn every_link_to_a_file_is_redirected_in_the_guide() {
    let (mut expected, mut files) = (Vec::new(), BTreeSet::new());
    for path in markdown_in("docs") {
        let (text, targets) = with_references(&read(&path));
        files.extend(targets.into_iter().filter(|target| is_file(target)));
        expected.push((path, text));
    }
    let define = |file: &String| format!("[{file}]: {}\n", in_guide(file));
    let definitions = files.iter().map(define).collect();
    expected.push((root().join("src/page_links.md"), definitions));

    for (path, text) in expected.iter().filter(|(path, text)| read(path) != *text) {
        assert!(
            std::env::var_os("LARDER_FIX_LINKS").is_some(),
            "the links in {} are out of date: run `LARDER_FIX_LINKS=1 cargo test --test docs`",
            path.display()
        );
        fs::write(path, text).unwrap();
    }
}

#[test]
fn every_page_is_in_the_guide_with_its_plots() {
    let guide = read("src/pages.rs");
    for path in markdown_in("docs") {
        let (file, targets) = (path.file_name().unwrap(), with_references(&read(&path)).1);
        let plots = targets
            .iter()
            .filter_map(|link| link.strip_prefix("plots/"));
        let plots = String::from_iter(plots.map(|plot| format!(" with {plot:?}")));
        let line = format!("=> \"docs/{}\"{plots},", file.display());
        assert!(guide.contains(&line), "src/pages.rs lacks `{line}`");
    }
}
