//! Finds the traces in a folder, and the results recorded for other caches.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use larder::BoxError;

use crate::Row;

/// The traces in `folder`, by name.
pub fn traces(folder: &Path) -> Result<BTreeMap<String, PathBuf>, BoxError> {
    let mut files = BTreeMap::new();
    for entry in folder
        .read_dir()
        .map_err(|error| format!("{}: {error}", folder.display()))?
    {
        let path = entry?.path();
        if path
            .extension()
            .is_some_and(|end| ["txt", "log", "gz"].iter().any(|known| end == *known))
        {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            files.insert(
                name.trim_end_matches(".gz")
                    .trim_end_matches(".txt")
                    .to_owned(),
                path,
            );
        }
    }
    if files.is_empty() {
        return Err(format!("{} has no .txt, .log or .gz file", folder.display()).into());
    }
    Ok(files)
}

/// Reads the folder's `peers.tsv`, if it has one. Its columns are `trace`, the size bound, which is
/// headed `size_column`, and any of `peers`.
pub fn recorded_peers(
    folder: &Path,
    size_column: &str,
    peers: &[&'static str],
) -> Result<HashMap<String, Vec<Row>>, BoxError> {
    let path = &folder.join("peers.tsv");
    let mut recorded = HashMap::<_, Vec<_>>::new();
    if !path.exists() {
        return Ok(recorded);
    }
    let text = std::fs::read_to_string(path)?;
    let mut lines = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty());
    let columns: Vec<_> = lines
        .next()
        .map_or(Vec::new(), |(_, line)| line.split_whitespace().collect());
    for (number, line) in lines {
        let cells: HashMap<_, _> = columns
            .iter()
            .copied()
            .zip(line.split_whitespace())
            .collect();
        let row = || {
            let peers = peers.iter().copied().filter(|peer| columns.contains(peer));
            let peers = peers.map(|peer| Some((peer, cells.get(peer)?.parse().ok()?)));
            let row = (
                cells.get(size_column)?.parse().ok()?,
                peers.collect::<Option<_>>()?,
            );
            Some((cells.get("trace")?.to_string(), row))
        };
        let expected = || {
            format!(
                "{}, line {number}: expected a trace, a {size_column} and percentages",
                path.display()
            )
        };
        let (name, row) = row().ok_or_else(expected)?;
        recorded.entry(name).or_default().push(row);
    }
    Ok(recorded)
}
