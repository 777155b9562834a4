//! The trace reader and the Zipf generator, which feed the service example and the benchmarks.

#[path = "../examples/support/trace.rs"]
mod trace;
#[path = "../examples/support/zipf.rs"]
mod zipf;

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

/// Reads `content` from a file called `sample.txt`.
fn read(content: impl AsRef<[u8]>) -> Result<trace::Trace, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("sample.txt");
    std::fs::write(&path, content).unwrap();
    trace::read(&path).map_err(|error| error.to_string())
}

fn keys(content: impl AsRef<[u8]>) -> Vec<u64> {
    let trace = read(content).unwrap();
    let keys: Vec<_> = trace.keys().collect();
    assert_eq!(trace.len(), keys.len());
    keys
}

#[track_caller]
fn assert_rejected(content: impl AsRef<[u8]>, line: usize, reason: &str) {
    let message = read(content).unwrap_err();
    let place = format!("sample.txt, line {line}: ");
    assert!(message.contains(&place), "{message}");
    assert!(message.contains(reason), "{message}");
}

fn gzip(content: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(content.as_ref()).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, split: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(split).collect()
}

#[test]
fn a_line_is_a_key_or_a_run_of_keys() {
    assert_eq!(keys("7\n3 4\n9 0\n7 1"), [7, 3, 4, 5, 6, 7]);
}

#[test]
fn keys_may_be_as_large_as_a_u64() {
    let max = u64::MAX;
    assert_eq!(keys(format!("{max}\n{} 2", max - 1)), [max, max - 1, max]);
}

#[test]
fn an_empty_file_is_an_empty_trace() {
    for content in [vec![], gzip(""), "\u{feff}".into(), "\n \r\n".into()] {
        assert!(keys(content).is_empty());
    }
}

#[test]
fn spacing_and_line_endings_do_not_matter() {
    for text in ["1\r\n5 2\r\n", "1\r5 2\r", "\n 1 \n\n\t5\t 2\t\n\n"] {
        assert_eq!(keys(text), [1, 5, 6], "{text:?}");
    }
}

#[test]
fn encoding_and_compression_are_told_by_content() {
    for text in ["1\r\n5 2\r\n", "\u{feff}1\r\n5 2\r\n"] {
        let little_endian = utf16(text, u16::to_le_bytes);
        let big_endian = utf16(text, u16::to_be_bytes);
        for content in [text.into(), little_endian, big_endian] {
            assert_eq!(keys(gzip(&content)), [1, 5, 6], "gzipped {content:?}");
            assert_eq!(keys(&content), [1, 5, 6], "{content:?}");
        }
    }
}

#[test]
fn joined_gzip_files_are_read_to_the_end() {
    assert_eq!(keys([gzip("1\n"), gzip("2\n")].concat()), [1, 2]);
}

#[test]
fn a_long_run_is_counted_without_being_unfolded() {
    let trace = read("5 100000000").unwrap();
    assert_eq!(trace.len(), 100_000_000);
    assert_eq!(trace.keys().nth(2), Some(7));
}

#[test]
fn a_bad_line_is_named_with_what_was_expected() {
    assert_rejected("1\r\n\r\nseven\r\n", 3, "KEY to be a whole number");
    assert_rejected("1\n-2\n", 2, r#"found "-2""#);
    assert_rejected("18446744073709551616", 1, "KEY to be a whole number");
    assert_rejected("1 2.5", 1, "COUNT to be a whole number");
    assert_rejected("1\n2 3 4", 2, r#"`KEY COUNT`, found "2 3 4""#);
    assert_rejected("1\u{a0}000", 1, "KEY to be a whole number");
}

#[test]
fn an_absurd_count_is_rejected() {
    assert_rejected(format!("1\n0 {}", u64::MAX), 2, "at most 100000000");
    assert_rejected("0 100000000\n1", 2, "at most 100000000");
    assert_rejected(format!("{} 2", u64::MAX), 1, "a run that ends by");
}

#[test]
fn a_file_that_is_not_text_gets_a_short_printable_message() {
    let message = read(vec![0x1b; 100_000]).unwrap_err();
    assert!(message.contains("line 1: "), "{message}");
    assert!(message.len() < 1_000 && !message.contains('\x1b'));
}

#[test]
fn a_file_cut_short_is_an_error_and_not_a_shorter_trace() {
    let whole = gzip("1\n2\n3\n");
    let message = read(&whole[..whole.len() - 4]).unwrap_err();
    assert!(message.contains("sample.txt"), "{message}");

    let whole = utf16("1\n23", u16::to_le_bytes);
    assert_rejected(&whole[..whole.len() - 1], 2, "half a character");
}

#[test]
fn a_line_of_a_sized_trace_is_a_key_and_its_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("sized.gz");
    let read = |text| {
        std::fs::write(&path, gzip(text)).unwrap();
        trace::read_sized(&path).map_err(|error| error.to_string())
    };
    assert_eq!(read("7 4096\n\n3 0\n"), Ok(vec![(7, 4096), (3, 0)]));
    for (text, reason) in [
        ("1 2\n3", "line 2: expected `KEY BYTES`"),
        ("1 2 3", "line 1: expected `KEY BYTES`"),
        ("1 2kB", "BYTES to be a whole number"),
    ] {
        let message = read(text).unwrap_err();
        assert!(message.contains(reason), "{message}");
    }
}

#[test]
fn a_missing_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let error = trace::read(&folder.path().join("absent.txt")).unwrap_err();
    assert!(error.to_string().contains("absent.txt: "), "{error}");
}

#[test]
fn zipf_keys_follow_their_seed() {
    let draw = |seed| zipf::keys(100, 1.0, seed).take(50).collect::<Vec<_>>();
    assert_eq!(draw(1), draw(1));
    assert_ne!(draw(1), draw(2));
}

#[test]
fn zipf_keys_are_drawn_in_proportion_to_their_weights() {
    const DRAWS: usize = 49_000;
    let mut counts = [0_usize; 3];
    for key in zipf::keys(3, 2.0, 7).take(DRAWS) {
        counts[key as usize] += 1;
    }
    // The weights 1, 1/4 and 1/9 are as 36 to 9 to 4.
    for (count, expected) in counts.into_iter().zip([36_000, 9_000, 4_000]) {
        assert!(count.abs_diff(expected) < 400, "{counts:?}");
    }
}
