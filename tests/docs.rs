//! No page's code escapes the doctests.

use std::fs;
use std::path::Path;

/// Rustdoc takes a fence with no language for Rust too.
fn has_rust_code(page: &str) -> bool {
    let fences = page.lines().filter_map(|line| line.strip_prefix("```"));
    let mut openings = fences.step_by(2);
    openings.any(|language| language.is_empty() || language.starts_with("rust"))
}

#[test]
fn every_page_with_rust_code_is_a_doctest() {
    let includers = [
        include_str!("../src/tests/pages.rs"),
        include_str!("../src/spec/mod.rs"),
        include_str!("../recipes/src/lib.rs"),
    ];
    let docs = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs");
    let files = fs::read_dir(docs).unwrap().map(|file| file.unwrap().path());
    let pages: Vec<_> = files
        .filter(|path| path.extension().is_some_and(|extension| extension == "md"))
        .filter(|path| has_rust_code(&fs::read_to_string(path).unwrap()))
        .collect();

    assert!(!pages.is_empty());
    for page in pages {
        let name = format!("docs/{}", page.file_name().unwrap().display());
        let quoted = format!("{name}\"");
        assert!(
            includers.iter().any(|source| source.contains(&quoted)),
            "{name} has Rust code: add it to src/tests/pages.rs"
        );
    }
}
